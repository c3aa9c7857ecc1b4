"""Finished batches on disk: a folder with ``study.json`` and one JSON file for each batch."""

import json
import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from os import PathLike
from pathlib import Path
from typing import Any

from bayes_dr import __version__
from bayes_dr.errors import InputError
from bayes_dr.output import as_path, write_atomically
from bayes_dr.simulation.estimators import Score
from bayes_dr.simulation.replicate import Key, Replicate

FORMAT = 1


class Checkpoint:
    """A folder that belongs to one study. Each file in it is whole or absent."""

    def __init__(self, folder: str | PathLike[str]) -> None:
        self.folder = as_path(folder)
        self._index = self.folder / "study.json"
        self._header = self._read_header()

    @property
    def seed(self) -> int | None:
        """The seed of the study that was begun here, if one was."""
        return self._header["settings"]["random_seed"] if self._header else None

    @property
    def version(self) -> str:
        """The version of the package that began the study."""
        return str(self._header.get("version", __version__))

    @property
    def scenario(self) -> Any:
        """The description of the scenario that was begun here, if one was."""
        return self._header.get("settings", {}).get("scenario")

    def open(
        self, settings: Mapping[str, Any], fits: int
    ) -> tuple[dict[Key, Replicate], list[str]]:
        """Return the finished replicates and the names of damaged files, or begin a new study."""
        if not self._header:
            self.folder.mkdir(parents=True, exist_ok=True)
            _write(self._index, {"format": FORMAT, "version": __version__, "settings": settings})
            return {}, []
        saved = self._header["settings"]
        if changed := sorted(k for k in {*saved, *settings} if saved.get(k) != settings.get(k)):
            raise self.refusal(f"was made with other settings ({', '.join(changed)})")
        done: dict[Key, Replicate] = {}
        damaged = []
        for path in sorted(self.folder.glob("batch-*.json")):
            try:
                batch = [_decode(row, fits) for row in json.loads(path.read_bytes())["replicates"]]
            except (ValueError, KeyError, TypeError):
                damaged.append(path.name)
            else:
                done |= {replicate.key: replicate for replicate in batch}
        return done, damaged

    def save(self, batch: Sequence[Replicate]) -> None:
        """Add one finished batch."""
        n, number = batch[0].key
        rows = [_encode(replicate) for replicate in batch]
        _write(self.folder / f"batch-{n}-{number}.json", {"format": FORMAT, "replicates": rows})

    def remove(self) -> None:
        """Delete the study's files, and the folder if it holds nothing else."""
        for path in (*self.folder.glob("*batch-*"), self._index):
            path.unlink(missing_ok=True)
        with suppress(OSError):
            self.folder.rmdir()

    def refusal(self, cause: str) -> InputError:
        """Return the error that leaves this checkpoint as it is."""
        return InputError(
            f"The checkpoint {self.folder} {cause}. Repeat the study that made it, or to start "
            "afresh delete it or choose another place."
        )

    def _read_header(self) -> dict[str, Any]:
        if not self._index.is_file():
            if self.folder.is_file() or any(self.folder.glob("[!.]*")):
                raise InputError(
                    f"{self.folder} exists and is not a checkpoint. Name a new or empty folder."
                )
            return {}
        try:
            header = dict(json.loads(self._index.read_bytes()))
            saved = header["format"]
            if saved == FORMAT:
                int(header["settings"]["random_seed"])
        except (ValueError, KeyError, TypeError) as error:
            raise self.refusal("has a damaged study.json") from error
        if saved != FORMAT:
            raise self.refusal(f"has format {saved}, and this version reads format {FORMAT}")
        return header


def _write(path: Path, content: Mapping[str, Any]) -> None:
    with write_atomically(path) as temporary:
        temporary.write_text(json.dumps(content, allow_nan=False) + "\n", encoding="utf-8")


def _encode(replicate: Replicate) -> dict[str, Any]:
    def number(value: float) -> float | str:
        return value if math.isfinite(value) else str(value)  # JSON has no NaN

    fits = [[*map(number, fit[:4]), *fit[4:]] for fit in replicate.fits]
    n, count = replicate.key
    return {"n": n, "replicate": count, "full_data": number(replicate.full_data), "fits": fits}


def _decode(row: Mapping[str, Any], count: int) -> Replicate:
    fits = []
    for estimate, se, low, high, warnings, error, *codes in row["fits"]:
        numbers = float(estimate), float(se), float(low), float(high)
        kinds = codes[0] if codes else warnings  # the releases saved no codes
        fits.append(Score(*numbers, str(warnings), str(error), str(kinds)))
    if len(fits) != count:
        raise ValueError("The batch belongs to another study.")
    return Replicate((int(row["n"]), int(row["replicate"])), float(row["full_data"]), fits)
