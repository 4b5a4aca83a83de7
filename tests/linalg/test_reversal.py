"""Loops that are gone through backwards."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from dqme.linalg.reversal import fold_backwards, in_blocks
from tests.models import close


@jax.jit
def order_of_visits(count):
    def undo(record, carry):
        return carry[0] + 1, carry[1].at[carry[0]].set(record)

    start = 0, jnp.full(2000, -1)
    return fold_backwards(lambda i: (i + 1, i), undo, jnp.asarray(0), count, start, room=0)


@pytest.mark.parametrize("count", [0, 1, 8, 9, 64, 65, 1999])
def test_every_record_is_visited_once_from_the_last_to_the_first(count):
    visits, order = order_of_visits(np.int32(count))
    assert visits == count
    np.testing.assert_array_equal(order[:count], np.arange(count)[::-1])


@pytest.mark.parametrize("block", [3, 4, 20])
def test_blocks_leave_a_product_and_its_gradient_as_they_are(block):
    factors = np.arange(1.0, 9)
    gradient = jax.grad(lambda x: in_blocks(lambda i, total: total * x[i], 1.0, 8, block))(factors)
    close(gradient, factors.prod() / factors)
