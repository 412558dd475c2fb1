"""Files in, and results out."""

from jlingam.io.dagitty import to_dagitty
from jlingam.io.export import save, to_csv, to_dataframe, to_dot, to_networkx
from jlingam.io.lavaan import to_lavaan
from jlingam.io.page import to_html
from jlingam.io.serialize import from_json, load, to_json
from jlingam.io.table import read_table

__all__ = [
    "from_json",
    "load",
    "read_table",
    "save",
    "to_csv",
    "to_dagitty",
    "to_dataframe",
    "to_dot",
    "to_html",
    "to_json",
    "to_lavaan",
    "to_networkx",
]
