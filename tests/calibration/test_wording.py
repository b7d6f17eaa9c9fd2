import pytest

from calibration import result
from calibration.wording import percent


@pytest.mark.parametrize(("worth_db", "text"), [(104.0, "100"), (17.4, "17"), (0.253, "0.25")])
def test_a_terms_worth_has_two_digits_and_no_exponent(worth_db, text):
    term = result.Term("delay", "the events are late", worth_db)
    assert term.text_with_worth == f"the events are late, worth {text} dB"


@pytest.mark.parametrize(
    ("share", "text"), [(2.5, "250 %"), (-0.0283, "-2.8 %"), (0, "0 %"), (1e-13, "under 0.0001 %")]
)
def test_a_percentage_has_no_exponent(share, text):
    assert percent(share) == text
