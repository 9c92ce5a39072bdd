"""The kinds of data. Each is one module, with its `Likelihood`, and one Stan template."""
