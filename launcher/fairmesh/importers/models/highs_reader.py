"""An MPS or CPLEX-LP file, as HiGHS reads it."""

import re
import tempfile
from dataclasses import dataclass
from pathlib import Path

import highspy
import numpy as np
from scipy.sparse import csc_array, csr_array

from fairmesh.errors import InputError, assume, printable, quote
from fairmesh.importers.models.dialects import CONSTANT, Source, reword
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
    source = reword(text)
    highs = _load(source)
    lp = highs.getLp()
    columns = source.restore(lp.col_names_)
    rows = list(map(Namer(), source.restore(lp.row_names_)))
    _require_linear(highs, columns)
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
    model = Model(
        columns,
        rows,
        np.array(lp.col_cost_),
        csr_array(csc_array(arrays, shape=(lp.num_row_, lp.num_col_))),
        np.array(lp.col_lower_),
        np.array(lp.col_upper_),
        np.array(lp.row_lower_),
        np.array(lp.row_upper_),
        [name for name, kind in kinds.items() if kind != highspy.HighsVarType.kContinuous],
        lp.offset_,
    )
    for row, name in enumerate(lp.row_names_):
        if name in source.ranges:
            comparison, side = source.ranges[name]
            (model.row_lower if comparison == "<" else model.row_upper)[row] = side
    if CONSTANT in columns:
        model.lower[columns.index(CONSTANT)] = model.upper[columns.index(CONSTANT)] = 1
    if lp.sense_ != highspy.ObjSense.kMaximize and not _is_maximised(source, model):
        model.gains *= -1
    return model


def _is_maximised(source: Source, model: Model) -> bool:
    if source.maximise:
        return True
    costs = model.gains[model.lower < model.upper]
    negated = np.any(costs < 0) and not np.any(costs > 0)
    # PuLP 4 negates the objective below this comment, and earlier versions do not.
    marked = re.search(r"(?im)^ *\* *SENSE *: *Max", source.text)
    if marked and source.maximise is None and not negated:
        assume("The comment *SENSE:Maximize means that the objective is maximised.")
        return True
    if negated:
        assume("The objective is minimised, so ω is its negative.")
    return False


def _load(source: Source) -> highspy.Highs:
    highs = highspy.Highs()  # type: ignore[no-untyped-call]
    for option, value in _OPTIONS.items():
        highs.setOptionValue(option, value)
    with tempfile.TemporaryDirectory() as folder:
        # HiGHS goes by the suffix, and knows no byte-order mark.
        copy, log = Path(folder, f"model.{source.format.lower()}"), Path(folder, "log")
        copy.write_text(source.text + "\n", "utf-8")
        highs.setOptionValue("log_file", str(log))
        status = highs.readModel(str(copy))
        highs.setOptionValue("log_file", "")
        (said,) = source.restore([log.read_text("utf-8", "replace")])
    complaints = re.findall(
        r"^(ERROR|WARNING): *(.*)(?:\n *--> .*?:(\d+):\d+$)?", said, re.MULTILINE
    )
    failed = status == highspy.HighsStatus.kError
    for level, complaint, line in complaints:
        # HiGHS goes on without what it cannot place, which would be another model.
        if level == "ERROR" if failed else re.search("ignored|same name", complaint):
            place = f"line {line}: " if line else ""
            raise InputError(
                f"{place}HiGHS cannot read all of this {source.format} model: "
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
