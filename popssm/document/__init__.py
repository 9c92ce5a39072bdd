"""What plots and reports are made of: sections, one style, HTML and Markdown."""
