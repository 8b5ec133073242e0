import json
from dataclasses import dataclass

import jax
import pytest
from hypothesis import settings

import lmm_jax as lmm
from lmm_jax.cli.main import run

jax.config.update("jax_numpy_rank_promotion", "raise")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("seeded")


@dataclass
class Outcome:
    code: int
    out: str
    err: str

    @property
    def json(self):
        assert self.code == 0, self.err
        return json.loads(self.out)


@pytest.fixture
def cli(capsys):
    """Run a command line in this process."""

    def call(*arguments):
        code = run([str(argument) for argument in arguments])
        return Outcome(code, *capsys.readouterr())

    return call


@pytest.fixture(scope="session")
def eur_fit():
    """`eur-2005` with every default. Tests share it because compiling is most of their time."""
    return lmm.calibrate(lmm.load_dataset("eur-2005"))


@pytest.fixture(scope="session")
def zar_fit():
    """`zar-2014`, blended and smoothed."""
    return lmm.calibrate(lmm.load_dataset("zar-2014"), blend=lmm.Blend())
