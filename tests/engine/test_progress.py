"""The share that a fit shows as done never goes back."""

from collections import defaultdict

import jaxcop as jc
from jaxcop.core import stages


def test_only_a_stages_first_loop_tells_its_share():
    heard = []
    with stages.watched_by(lambda *news: heard.append(news)), stages.stage("outer"):
        for _ in stages.counted(range(2)):
            assert list(stages.counted("abc")) == ["a", "b", "c"]
            with stages.stage("compiling"):
                pass
        list(stages.counted(range(5)))
    turns = [[("outer", share), ("compiling", None), ("outer", share)] for share in (0, 0.5)]
    assert heard == [("outer", None), *turns[0], *turns[1], ("outer", None)]


def test_no_stage_of_a_fit_goes_back(eyes):
    shares = defaultdict(list)
    with stages.watched_by(lambda stage, share: share is None or shares[stage].append(share)):
        jc.fit(jc.Model("clayton", "weibull"), eyes, progress=False)
    assert any(len(set(heard)) > 1 for heard in shares.values())
    assert all(heard == sorted(heard) for heard in shares.values())
