"""The tests' shortcut through Hydra gives what Hydra does."""

import hydra
import pytest
from hydra.errors import HydraException
from omegaconf import OmegaConf

from precoders.harness.composition import hydra_session
from tests import composing


def contents(config):
    settings = OmegaConf.to_container(config)
    return settings | {"hydra": settings["hydra"]["runtime"]["choices"]}


@pytest.mark.parametrize(
    "words",
    [
        "seed=3 method=robust method.slot_rounds=2 channel=3gpp channel.model=uma seed=4",
        "experiment=same_estimator ~methods.dbp +sweep={estimator:[lmmse]} ++system.num_tx=16",
        "estimator=bayes estimator.iterations=2 tracker=none system={num_rf:8}",
    ],
)
def test_the_config_is_hydras_and_no_value_stays_for_the_next_test(words):
    with hydra_session():
        for chosen in (words.split(), words.split()[:-1]):
            quick = composing.compose("evaluate", chosen, return_hydra_config=True)
            assert "job" not in quick.hydra  # so it took the shortcut
            assert contents(quick) == contents(hydra.compose("evaluate", chosen, return_hydra_config=True))


@pytest.mark.parametrize("word", ["sed=1", "seed=many", "seed=1,2", "+seed=1", "method=absent"])
def test_it_refuses_what_hydra_refuses(word):
    with hydra_session(), pytest.raises(HydraException):
        composing.compose("evaluate", [word], return_hydra_config=True)
