"""A program written against ssdtr 0.2.0 keeps working. tests/r/test_released.py does the same for R."""

import json
import re
from pathlib import Path

import pytest

from ssdtr.cli.parser import make_parser
from tests.released import record
from tests.released.test_interface import breaks, callables
from tests.released.v0_2 import program

HERE = Path(__file__).parent
RELEASED = json.loads((HERE / "interface.json").read_text())

pytestmark = pytest.mark.filterwarnings("ignore::ssdtr.SsdtrWarning")


def test_names_signatures_and_flags_are_kept():
    assert [*breaks(RELEASED["names"], record.names()), *breaks(RELEASED["flags"], record.flags())] == []


@pytest.mark.parametrize("part", program.PARTS)
def test_the_program_runs_and_its_results_keep_their_form(part, tmp_path):
    assert list(breaks(RELEASED[part], record.shape(program.PARTS[part](tmp_path)))) == []


def test_select_takes_the_options_of_a_file():
    arguments = make_parser().parse_args(program.SELECT.split())
    assert (arguments.sheet, arguments.object, arguments.value_labels) == ("patients", "patients", False)


def left_out(wanted, released, *files):
    source = "".join(path.read_text() for path in files)
    for name, arguments in callables(released):
        wanted = wanted | {name, *(key for key, how in arguments.items() if "variadic" not in how)}
    return {word for word in wanted if not re.search(rf'(?<![\w-]){re.escape(word)}[=(" ]', source)}


def test_the_programs_leave_out_no_function_argument_or_flag():
    flags = {flag for command in RELEASED["flags"].values() for flag in command} - {"-h"}
    in_python = {part: shapes for part, shapes in RELEASED.items() if not part.startswith("r_")}
    earlier = [HERE.parent / "program.py", HERE.parent / "test_interface.py"]
    assert left_out(flags, in_python, HERE / "program.py", *earlier) == set()
    in_r = {
        re.sub(r"(\.summary)?\.ssdtr.*", "", name): signature for name, signature in RELEASED["r_functions"].items()
    }
    in_r.pop("recommend.default")
    assert left_out(set(), in_r, HERE / "program.R") == set()
