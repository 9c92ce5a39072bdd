"""Reading field data as people keep it.

Files become tables of text (`text`, `grid`, `sources`, `table`), whose cells are interpreted
(`cells`) once a model says what it needs: a series, marked animals, or earlier estimates.
"""
