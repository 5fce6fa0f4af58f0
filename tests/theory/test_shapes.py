import numpy as np
import pytest

from fnl_mpi.errors import InputError
from fnl_mpi.theory.cosmology import Cosmology
from fnl_mpi.theory.shapes import PRIMORDIAL, Power, Shape, shape_digest, shape_name
from tests.theory import explicit

COSMOLOGY = Cosmology()


@pytest.mark.parametrize("shape", PRIMORDIAL.values(), ids=PRIMORDIAL)
def test_standard_shapes_are_six_times_the_power_squared_on_equal_sides(shape):
    k = np.geomspace(1e-4, 0.5, 5)
    legs = shape.sample(k, COSMOLOGY)[shape.triples.T][:, :, None]
    cube = explicit.separable(shape.coefficients, *legs)
    np.testing.assert_allclose(np.einsum("aibici->i", cube), 6 * COSMOLOGY.potential_power(k) ** 2, rtol=1e-10)


def test_digest_follows_the_contents():
    def digest(function, c=1.0):
        return shape_digest(Shape("mine", [(c, function, Power(1), Power(1))]), COSMOLOGY)

    assert digest(np.sqrt) == digest(lambda k: k**0.5) == digest(Power(0, np.sqrt))
    assert len({digest(np.sqrt), digest(lambda k: k**0.5001), digest(np.sqrt, c=1.001)}) == 3
    assert shape_digest("local", COSMOLOGY) == shape_digest(PRIMORDIAL["local"], COSMOLOGY)


@pytest.mark.parametrize(
    "terms", [[], None, [(1, np.sqrt, np.sqrt)], [(1, 0, 1, 1)], [(np.nan, *[np.sqrt] * 3)], (1, *[np.sqrt] * 3)]
)
def test_malformed_terms_are_refused(terms):
    with pytest.raises(InputError, match="mine"):
        Shape("mine", terms)


@pytest.mark.parametrize("function", [lambda k: k[:3], lambda k: k * np.nan, lambda k: 1j * k, lambda k: None])
def test_bad_functions_are_refused(function):
    with pytest.raises(InputError, match="mine"):
        shape_digest(Shape("mine", [(1, function, Power(1), Power(1))]), COSMOLOGY)


def test_names_are_checked():
    with pytest.raises(InputError, match="equilateral"):
        shape_name("equil")
    with pytest.raises(InputError, match="standard shape"):
        shape_name(Shape("local", [(2, Power(0), Power(1), Power(1))]))
