"""A radio section for each emulated USRP model, as its owner would write it."""

import pytest

from tests.support.labs import USRP

_ARGS = {
    "b210": "type=b200,product=B210",
    "n210": "type=usrp2,addr=127.0.0.1",
    "x310": "type=x300,addr=127.0.0.1",
    "n310": "type=n3xx,addr=127.0.0.1",
    "n320": "type=n3xx,product=n320,addr=127.0.0.1",
    "x410": "type=x4xx,addr=127.0.0.1",
}


def usrp(model, **settings):
    return USRP | {"args": _ARGS[model], "tx_gain_db": 20} | settings


X440 = USRP | {"args": "type=x4xx,product=x440,addr=127.0.0.1", "tx_gain_db": 0}


def models(quick=tuple(_ARGS)):
    """All but the `quick` ones are marked slow."""
    return [pytest.param(m, marks=[pytest.mark.slow] * (m not in quick)) for m in _ARGS]
