"""The flags that several commands share. None stands for a flag that was not given."""

from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer


def _panel(title: str) -> Callable[..., Any]:
    def option(help: str, metavar: str | None = None) -> Any:
        return typer.Option(help=help, metavar=metavar, rich_help_panel=title, show_default=False)

    return option


columns = _panel("Columns and rows")
search = _panel("The search")
_file = _panel("How the file is written (detected, unless it is ambiguous)")

Folder = Annotated[
    Path, typer.Argument(metavar="DIR", help="The --out folder of a run.", show_default=False)
]
Config = Annotated[
    Path | None,
    typer.Option(
        "--config", metavar="FILE", help="A TOML file with any option or swarm setting. Flags win."
    ),
]
Out = Annotated[
    Path | None, typer.Option(metavar="DIR", help="Save the run here. Never overwrites a run.")
]
Resume = Annotated[
    bool, typer.Option("--resume", help="Go on with the run in --out, with its options.")
]
Json = Annotated[bool, typer.Option("--json", help="Print the result as one JSON object.")]

Hidden = Annotated[
    str | None,
    search("Units in each hidden layer, such as 32,16; 0 for none.", "SIZES"),
]
Seed = Annotated[int | None, search("The same seed gives the same result. Default: 0.", "N")]
Iterations = Annotated[
    int | None, search("Stop after this many in all. Default: when it stops gaining.", "N")
]
MaxTime = Annotated[float | None, search("Stop after this many seconds in all.", "S")]
Method = Annotated[str | None, search("auto, classic or cooperative. Default: auto.", "NAME")]
Particles = Annotated[int | None, search("The size of the swarm.", "N")]

Encoding = Annotated[str | None, _file("Such as cp1251 or shift_jis.", "NAME")]
Delimiter = Annotated[str | None, _file("One character, tab, or space for runs of spaces.", "CHAR")]
Quote = Annotated[str | None, _file("What goes around a cell: \" or '", "CHAR")]
Decimal = Annotated[str | None, _file("The decimal mark: . or ,", "MARK")]
DateOrder = Annotated[str | None, _file("day-first or month-first.", "ORDER")]
Sheet = Annotated[str | None, _file("The sheet of a workbook.", "NAME")]
HeaderRow = Annotated[int | None, _file("The row with the column names; 0 for none.", "N")]
SkipRow = Annotated[list[int] | None, _file("Leave out this row. Repeatable.", "N")]
Missing = Annotated[list[str] | None, _file("One more spelling of no value. Repeatable.", "TEXT")]
