"""What `popssm doctor` says, and its trial of the compiler."""

import platform

from popssm.engines.choice import get_engine
from popssm.engines.installation import cache_folder, find_cmdstan
from popssm.errors import EngineError
from popssm.version import __version__

_TRIAL = "parameters { real x; } model { x ~ std_normal(); }"


def doctor() -> str:
    """The engines and versions found, and how to add any that is missing."""
    rows = {
        "popssm": __version__,
        "Python": f"{platform.python_version()} on {platform.system()} {platform.machine()}",
        "ArviZ": _version("arviz"),
        "CmdStanPy": _version("cmdstanpy"),
    }
    default, advice = "none", []
    try:
        rows["Embedded engine"] = "stanli " + get_engine("embedded").versions()["stanli"]
        default = "embedded"
    except EngineError as error:
        rows["Embedded engine"] = "not available"
        advice.append(str(error))
    try:
        found = find_cmdstan()
    except EngineError as error:
        rows["CmdStan engine"] = "not available"
        advice.append(str(error))
    else:
        default, compiler = "cmdstan", found.compiler
        rows["CmdStan engine"] = f"CmdStan {found.version} in {found.path}"
        if found.activation:
            rows["conda"] = f"{found.activation['CONDA_PREFIX']} is activated for CmdStan alone"
        rows["C++ compiler"] = (
            (found.which(compiler) or compiler) if compiler else "as set in CmdStan's make/local"
        )
    rows["Build cache"] = str(cache_folder())
    rows["Default engine"] = default
    table = "\n".join(f"{label:<17}{value}" for label, value in rows.items())
    return "\n\n".join([table, *advice])


def try_compiling() -> None:
    """Compile and start a small program, without the cache, or raise the reason why not."""
    from popssm.engines.compiling import compile_program
    from popssm.engines.processes import scratch

    with scratch() as folder:
        compile_program(_TRIAL, find_cmdstan(), folder / "trial")


def _version(package: str) -> str:
    from importlib import metadata

    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return "not installed"
