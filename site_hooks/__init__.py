"""What ``mkdocs.yml`` adds to MkDocs and mkdocstrings, to build the manual's site."""
