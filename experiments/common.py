"""What every experiment shares: its options, the published tables, and its output folder."""

import argparse
from pathlib import Path
from typing import Any

import pandas as pd

HERE = Path(__file__).parent


def published(name: str) -> pd.DataFrame:
    """A paper's table, such as `eur-2000/angles`, indexed by its first column."""
    return pd.read_csv(HERE / "published" / f"{name}.csv", index_col=0)


def parser(file: str, description: str | None) -> argparse.ArgumentParser:
    """The options of the experiment in `file`. It may add its own."""
    made = argparse.ArgumentParser(description=description)
    made.add_argument("--quick", action="store_true", help="A small run, to check that it works.")
    made.add_argument("--out", type=Path, default=HERE / "output" / Path(file).stem)
    return made


class Output:
    """Prints tables, and writes them and figures to a folder."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        folder.mkdir(parents=True, exist_ok=True)

    def table(self, name: str, title: str, table: pd.DataFrame, *, digits: int = 4) -> None:
        table.to_csv(self.folder / f"{name}.csv")
        text = table.to_string(float_format=lambda x: f"{x:.{digits}f}", na_rep="")
        print(f"{title}\n{text}\n", flush=True)

    def figure(self, name: str, figure: Any) -> None:
        figure.savefig(self.folder / f"{name}.png", dpi=130)
        print(f"Wrote {self.folder / name}.png\n", flush=True)
