"""Which file or sheet holds which table, among those that the user gave."""

import re
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import cache, partial
from pathlib import Path
from typing import TypeAlias

import pandas as pd

from pypsa_hcng.io.builder import NetworkBuilder, errors_in
from pypsa_hcng.io.files import PathLike, existing, read_text
from pypsa_hcng.io.tables import cells, headers, workbook
from pypsa_hcng.io.tables.cells import Sheet
from pypsa_hcng.io.tables.headers import Choices

Source: TypeAlias = PathLike | pd.DataFrame

TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".xlsx", ".xlsm")
#: Words in the name of a file or a sheet that say which table it is.
TITLES = {
    "nodes": "node nodes bus buses junction junctions",
    "pipes": "pipe pipes pipeline pipelines pipesegments arc arcs edge edges",
    "compressors": "compressor compressors",
    "regulators": "regulator regulators",
    "valves": "valve valves",
    "supplies": "supply supplies source sources",
    "demands": "demand demands load loads sink sinks",
    "composition": "composition",
}
#: Words that leave a title the plain name of its table, as in "gas_nodes.csv".
_FILLERS = {"gas", "network", "table", "list", "data", *(end[1:] for end in TABLE_SUFFIXES)}
#: Words that make it the name of something else, as in "Load profile".
_ASIDE = re.compile(
    r"(profile|type|note|forecast|result|scenario|timeserie|serie)s?|history|old|backup|copy"
)


def _words(title: str) -> list[str]:
    return [word for word in re.findall(r"[a-z]+", title.lower()) if word not in _FILLERS]


def kind_of(title: str) -> str | None:
    """The table that a name may stand for. Its last such word decides."""
    kinds = [k for word in _words(title) for k, names in TITLES.items() if word in names.split()]
    return kinds[-1] if kinds else None


def table_files(folder: Path) -> dict[str, Path]:
    """The files of a folder that may be tables, by name."""
    return {
        file.name: file
        for file in sorted(folder.iterdir())
        if file.suffix.lower() in TABLE_SUFFIXES and not file.name.startswith((".", "~$"))
    }


class SheetFinder:
    """Finds the sheet of each kind of table, and tells the builder what it leaves unread."""

    def __init__(self, builder: NetworkBuilder, choices: Choices, encoding: str | None) -> None:
        self.builder, self.choices, self.encoding = builder, choices, encoding

    def sheets(self, sources: dict[str, Source]) -> dict[str, Sheet]:
        """The sheets by kind. Without a source of pipes, that of the nodes holds every table."""
        found = {} if "pipes" in sources else self._all_in(sources.pop("nodes"))
        for kind, source in sources.items():
            found[kind] = self._one(kind, source)
            self._credit(source)
        for sheet in found.values():
            for remark in sheet.remarks():
                self.builder.omit(remark.removesuffix("."))
        return found

    def _credit(self, source: Source) -> None:
        if isinstance(source, PathLike):
            path = Path(source)
            self.builder.files += [] if path.name in self.builder.files else [path.name]
            self.builder.title = self.builder.title or path.stem

    def _one(self, kind: str, source: Source) -> Sheet:
        if isinstance(source, pd.DataFrame):
            return cells.from_frame(f"the table of {kind}", source)
        path = existing(source)
        with errors_in(path):
            if not workbook.is_workbook(path):
                text, warning = read_text(path, self.encoding)
                score = partial(headers.header_score, kind, self.choices)
                sheet = cells.from_text(str(path), text, score)
                return sheet._replace(remarks=lambda: [warning] if warning else [])
            book = workbook.sheets(path)
            title = (
                next(iter(book)) if len(book) == 1 else self._choose(kind, book, book.__getitem__)
            )
            if title is None:
                raise ValueError(f"its sheets are {list(book)}. Name exactly one {kind!r}.")
        others = [t for t in book if t != title and not self._is_main(t)]
        remarks = book[title].remarks()
        if others:
            remarks.append(
                f"Sheets of {path.name} that are not read as {kind}: {', '.join(others)}"
            )
        return book[title]._replace(remarks=lambda: remarks)

    @staticmethod
    def _is_main(title: str) -> bool:
        return len(_words(title)) == 1 and kind_of(title) in ("nodes", "pipes")

    def _all_in(self, source: Source) -> dict[str, Sheet]:
        if isinstance(source, PathLike) and (folder := Path(source).expanduser()).is_dir():
            self.builder.title, files = folder.resolve().name, table_files(folder)
            opened = cache(lambda name: self._one(kind_of(name) or "", files[name]))
            chosen = self._by_kind(folder, "files", files, opened)
            for name in chosen.values():
                self._credit(files[name])
            return {kind: opened(name) for kind, name in chosen.items()}
        if not isinstance(source, pd.DataFrame):
            self._credit(path := existing(source))
            with errors_in(path):
                book = workbook.sheets(path) if workbook.is_workbook(path) else {}
            if len(book) > 1:
                chosen = self._by_kind(path, "sheets", book, book.__getitem__)
                return {kind: book[title] for kind, title in chosen.items()}
        return {"pipes": self._one("pipes", source)}

    def _by_kind(
        self, place: Path, what: str, titles: Iterable[str], opened: Callable[[str], Sheet]
    ) -> dict[str, str]:
        with errors_in(place):
            found = {kind: self._choose(kind, titles, opened) for kind in TITLES}
            if found["pipes"] is None:
                raise ValueError(f"none of its {what} {list(titles)} is named 'pipes'. Rename one.")
        chosen = {kind: title for kind, title in found.items() if title}
        self.builder.omit(
            f"The {what} that are not read", [t for t in titles if t not in chosen.values()]
        )
        return chosen

    def _choose(
        self, kind: str, titles: Iterable[str], opened: Callable[[str], Sheet]
    ) -> str | None:
        """The title with the best claim to a kind of table. Those without any are side tables."""
        claims = {t: self._claim(kind, t, opened) for t in titles if kind_of(t) == kind}
        best = [t for t, claim in claims.items() if claim and claim == max(claims.values())]
        if len(best) > 1:
            raise ValueError(
                f"both {best[0]!r} and {best[1]!r} could be the {kind}. Rename one, or give each "
                "table as its own argument."
            )
        return best[0] if best else None

    def _claim(self, kind: str, title: str, opened: Callable[[str], Sheet]) -> int:
        """4 for the table's own name, less for looser names, and 0 for a side table.

        A table that is surely meant keeps its claim with a faulty header, and is refused later.
        """
        words, stem = _words(title), re.sub(r"\.\w+$", "", title).strip().lower()
        if stem in TITLES[kind].split() and not stem.startswith("source"):  # often references
            return 4
        is_main = kind in ("nodes", "pipes")
        fits, known = False, 0
        with suppress(ValueError):
            top = opened(title).top()
            known = max(
                (headers.header_score(kind, self.choices, row) for _, row in top), default=0
            )
            fits = headers.find_header(kind, top, self.choices) >= 0
        if any(map(_ASIDE.fullmatch, words)):
            return int(fits and is_main and known > 1)
        if fits:
            return 3 if len(words) == 1 and not re.search(r"\d", title) else 2
        return int(
            (known > 1 or (is_main and len(words) == 1)) and words[-1] in TITLES[kind].split()
        )
