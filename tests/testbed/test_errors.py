"""An error keeps its cause and the user's line, however deep in a library it arose."""

import sysconfig

from testbed.control.reasons import Reason
from testbed.experiments.answer import Answer, NodeSide, Place, Question

LIBRARY = "\n".join(f"def step{n}(x): return step{n + 1}(x)" for n in range(300))


def test_an_answers_error_has_the_users_line_and_the_last_one():
    library = {"step300": None}
    source = f"{LIBRARY}\ndef step300(x): raise ValueError('begins ' + x + ' ends')"
    exec(compile(source, f"{sysconfig.get_path('purelib')}/deep.py", "exec"), library)

    class Deep:
        def answer(self, frame):
            return library["step0"]("." * 100_000)

    error = (
        NodeSide("mine", Deep(), Place("n1", 0, 1, None), 1)
        .safe_answer(Question(b"", 0, 1, 0, 20.0))
        .error
    )
    assert error.startswith("the answer of mine raised ValueError.")
    assert (error.count("File "), error.endswith(" ends")) == (2, True)
    assert all(part in error for part in ('library["step0"]', "in step300", "ValueError: begins"))


def test_a_long_text_keeps_both_ends():
    error = Answer.failure(Reason.TOO_SLOW, f"cause {'.' * 20_000} remedy").error
    assert (error[:5], error[-6:], len(error) <= 8000) == ("cause", "remedy", True)
