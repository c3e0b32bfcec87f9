"""A few programs through XLA's real compiler for a TPU v5e."""

import re

import jax.numpy as jnp
import pytest

import sgdkit as sk
from bench.compilers import compile_for
from tests.helpers import toy
from tests.run.test_devices import run_all

PROBLEM = sk.LinearModel(*toy(256, 16), sk.losses.Softmax(), constraint=sk.sets.L1Ball())


def exact_products(fn, *args):
    """Whether each matrix product of the compiled program is taken at full precision."""
    products = re.findall(r" convolution\(.*", compile_for("tpu", fn, *args).as_text())
    return {"operand_precision={highest,highest}" in product for product in products}


def test_a_sweep_rounds_its_minibatches_but_not_its_records():
    def run(problem, rates):
        return sk.sweep(problem, sk.SGD(batch_size=32), {"step_size": rates}, seeds=2, steps=99).gap

    assert exact_products(run, PROBLEM, jnp.ones(4)) == {True, False}


@pytest.mark.parametrize("method", [sk.FISTA(backtracking=True)])
def test_a_certified_solve_rounds_no_product(method):
    assert exact_products(lambda problem: sk.solve(problem, method).gap, PROBLEM) == {True}


def test_nothing_passes_along_the_run_axis_of_four_chips():
    run_all(["compiled_for", "tpu"], module="on_meshes")
