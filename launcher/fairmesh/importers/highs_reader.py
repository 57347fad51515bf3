"""An MPS or CPLEX-LP file, as HiGHS reads it."""

import re
import tempfile
from dataclasses import dataclass
from pathlib import Path

import highspy
import numpy as np
from scipy.sparse import csc_array, csr_array

from fairmesh.errors import InputError, assume, printable, quote
from fairmesh.reading.names import Namer
from fairmesh_protocol.arrays import Floats

_OPTIONS: dict[str, bool | float] = {
    "log_to_console": False,
    "small_matrix_value": 1e-12,
    "large_matrix_value": np.inf,
    "infinite_bound": 1e30,
    "infinite_cost": np.inf,
}


@dataclass
class Model:
    """Maximise gains·x, within bounds on x and on matrix·x."""

    columns: list[str]
    rows: list[str]
    gains: Floats
    matrix: "csr_array[np.float64]"
    lower: Floats
    upper: Floats
    row_lower: Floats
    row_upper: Floats
    integers: list[str]
    offset: float


def read_model(text: str) -> Model:
    is_mps = re.search(r"^\s*ROWS\s*$", text, re.MULTILINE | re.IGNORECASE)
    highs = _load(text.replace("\xa0", " "), "mps" if is_mps else "lp")
    lp = highs.getLp()
    columns = list(map(Namer(), lp.col_names_ or [f"x{n}" for n in range(lp.num_col_)]))
    rows = list(map(Namer(), lp.row_names_ or [f"r{n}" for n in range(lp.num_row_)]))
    _require_linear(highs, columns)
    maximise = lp.sense_ == highspy.ObjSense.kMaximize
    if not maximise and re.search(r"^\*\s*SENSE\s*:\s*Max", text, re.MULTILINE | re.IGNORECASE):
        assume("The comment *SENSE:Maximize means that the objective is maximised.")
        maximise = True
    elif not maximise and np.min(lp.col_cost_, initial=0) < 0:
        assume("The objective is minimised, so ω is its negative.")
    kinds = dict(zip(columns, lp.integrality_, strict=False))
    for name, kind in kinds.items():
        if kind in (highspy.HighsVarType.kSemiContinuous, highspy.HighsVarType.kSemiInteger):
            raise InputError(f"variable {quote(name)} is semi-continuous. Make it continuous.")
    entries = lp.a_matrix_
    arrays = (
        np.array(entries.value_, float),
        np.array(entries.index_, int),
        np.array(entries.start_),
    )
    return Model(
        columns,
        rows,
        np.array(lp.col_cost_) * (1 if maximise else -1),
        csr_array(csc_array(arrays, shape=(lp.num_row_, lp.num_col_))),
        np.array(lp.col_lower_),
        np.array(lp.col_upper_),
        np.array(lp.row_lower_),
        np.array(lp.row_upper_),
        [name for name, kind in kinds.items() if kind != highspy.HighsVarType.kContinuous],
        lp.offset_,
    )


def _load(text: str, suffix: str) -> highspy.Highs:
    highs = highspy.Highs()  # type: ignore[no-untyped-call]
    for option, value in _OPTIONS.items():
        highs.setOptionValue(option, value)
    with tempfile.TemporaryDirectory() as folder:
        # HiGHS goes by the suffix, and knows no byte-order mark.
        copy, log = Path(folder, f"model.{suffix}"), Path(folder, "log")
        copy.write_text(text + "\n", "utf-8")
        highs.setOptionValue("log_file", str(log))
        status = highs.readModel(str(copy))
        highs.setOptionValue("log_file", "")
        said = log.read_text("utf-8", "replace")
    complaints = re.findall(
        r"^(ERROR|WARNING): *(.*)(?:\n *--> .*?:(\d+):\d+$)?", said, re.MULTILINE
    )
    failed = status == highspy.HighsStatus.kError
    for level, complaint, line in complaints:
        # HiGHS goes on without what it cannot place, which would be another model.
        if level == "ERROR" if failed else "ignored" in complaint:
            place = f"line {line}: " if line else ""
            raise InputError(
                f"{place}HiGHS cannot read all of this {suffix.upper()} model: "
                f"{printable(complaint.replace(str(copy), 'it')[:300])}. Correct it."
            )
    if failed or not highs.getNumCol():
        raise InputError("HiGHS finds no model in it. Give an MPS or a CPLEX-LP file.")
    return highs


def _require_linear(highs: highspy.Highs, columns: list[str]) -> None:
    hessian = highs.getModel().hessian_
    for entry in np.flatnonzero(hessian.value_):
        column = int(np.searchsorted(hessian.start_, entry, side="right")) - 1
        term = f"{quote(columns[column])} × {quote(columns[hessian.index_[entry]])}"
        raise InputError(f"the objective has the quadratic term {term}. Make it linear.")
