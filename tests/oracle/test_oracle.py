"""Hold every estimate and standard error to stacked equations that are differentiated numerically."""

import pytest

from tests.oracle.cases import draw_case, random_features

pytestmark = pytest.mark.filterwarnings("ignore::ssdtr.SsdtrWarning")

# A random deal seldom brings these features together.
RARE = [
    {"outcomes": "mean_time", "cox": True, "dwols": True},
    {"outcomes": "survival", "cox": True, "trim": 0.3},
    {"outcomes": "binary first", "skipping": "responders", "loss": "both"},
    {"arms": "closed", "dwols": True, "loss": "reached", "skipping": "dead"},
]


@pytest.mark.parametrize(("seed", "features"), list(enumerate(RARE + random_features(18))))
def test_combinations_of_features(seed, features):
    draw_case(seed, **features).check()
