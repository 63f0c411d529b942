"""The tables that both the page and the terminal show, each specified once.

A module here chooses a table's rows and words its figures. `pages/` and `cli/show.py` only lay it out,
and the terminal, which has less room, shows a part of it.

The command line imports these modules even if it draws nothing. So they never import Matplotlib, and
import pandas only for type annotations.
"""
