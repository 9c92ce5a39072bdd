"""CmdStans that are only good enough to be found."""

import sys


def install(home, version):
    return built(home / ".cmdstan" / f"cmdstan-{version}", version)


def built(folder, version):
    (folder / "bin").mkdir(parents=True)
    (folder / "makefile").write_text(f"help:\nCMDSTAN_VERSION := {version}\n")
    (folder / "bin" / ("stanc.exe" if sys.platform == "win32" else "stanc")).touch()
    return folder
