"""Primordial bispectra, as sums of products of functions of one wavenumber."""

import hashlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from numbers import Real

import numpy as np

from fnl_mpi.errors import InputError
from fnl_mpi.theory.cosmology import Cosmology

Function = Callable[[np.ndarray], np.ndarray | float]


@dataclass(frozen=True)
class Power:
    """The factor P(k)^exponent × times(k), where P is the power spectrum of Φ in the cosmology of the analysis."""

    exponent: float
    times: Function | None = None


Factor = Power | Function
Term = tuple[float, Factor, Factor, Factor]


@dataclass(frozen=True)
class Shape:
    """B_Φ(k₁, k₂, k₃) = f_NL Σ c [f₁(k₁) f₂(k₂) f₃(k₃) + 5 permutations], in Mpc⁶.

    terms: a list of (c, f₁, f₂, f₃). Each f is a `Power`, or a function of an array of k in 1/Mpc.
    """

    name: str
    terms: Sequence[Term]

    def __post_init__(self) -> None:
        if not isinstance(self.name, str) or not self.name.strip():
            raise InputError("A Shape needs a name: write Shape('my_shape', terms).")
        terms = tuple(self.terms) if isinstance(self.terms, Sequence) else ()
        if not terms or not all(_is_term(term) for term in terms):
            raise InputError(
                f"shape '{self.name}': give a list of terms (c, f1, f2, f3), "
                "each with a finite number and three factors that are a Power or a function of k."
            )
        object.__setattr__(self, "terms", tuple(tuple(term) for term in terms))

    @property
    def factors(self) -> list[Factor]:
        """The distinct factors, in order of first use."""
        return list(dict.fromkeys(factor for term in self.terms for factor in term[1:]))

    def sample(self, k: np.ndarray, cosmology: Cosmology) -> np.ndarray:
        """The distinct factors at the wavenumbers k: (nfactor, len(k))."""
        rows = []
        for factor in self.factors:
            exponent, function = (factor.exponent, factor.times) if isinstance(factor, Power) else (0.0, factor)
            values = np.asarray(1.0 if function is None else function(k.copy()))
            if values.shape not in ((), k.shape) or values.dtype.kind not in "biuf" or not np.isfinite(values).all():
                raise InputError(
                    f"shape '{self.name}': each function must return one real, finite value for each k "
                    f"from {k.min():.1e} to {k.max():.1e} per Mpc."
                )
            rows.append(values * cosmology.potential_power(k) ** exponent)
        return np.array(rows)

    @property
    def triples(self) -> np.ndarray:
        """Each term's three indices into `factors`: (nterm, 3)."""
        factors = self.factors
        return np.array([[factors.index(factor) for factor in term[1:]] for term in self.terms])

    @property
    def coefficients(self) -> np.ndarray:
        return np.array([term[0] for term in self.terms], dtype=float)


def _is_term(term: object) -> bool:
    return (
        isinstance(term, Sequence)
        and len(term) == 4
        and isinstance(term[0], Real)
        and bool(np.isfinite(float(term[0])))
        and all(isinstance(factor, Power) or callable(factor) for factor in term[1:])
    )


def _mixture(name: str, *coefficients: float) -> Shape:
    """A sum of the three products of powers of P(k) that make up the standard shapes."""
    exponents = ((0, 1, 1), (2 / 3, 2 / 3, 2 / 3), (1 / 3, 2 / 3, 1))
    return Shape(
        name, [(c, Power(p), Power(q), Power(r)) for c, (p, q, r) in zip(coefficients, exponents, strict=False)]
    )


LOCAL = _mixture("local", 1)
EQUILATERAL = _mixture("equilateral", -3, -2, 6)
ORTHOGONAL = _mixture("orthogonal", -9, -8, 18)

PRIMORDIAL = {shape.name: shape for shape in (LOCAL, EQUILATERAL, ORTHOGONAL)}
SECONDARY_NAMES = ("lensing", "point_sources")
SHAPE_NAMES = (*PRIMORDIAL, *SECONDARY_NAMES)


def shape_name(shape: str | Shape) -> str:
    """The name of a shape, having checked that a standard name stands for the standard shape."""
    if isinstance(shape, Shape):
        if shape.name in SHAPE_NAMES and shape != PRIMORDIAL.get(shape.name):
            raise InputError(f"shapes: '{shape.name}' is the name of a standard shape; give yours another.")
        return shape.name
    if shape not in SHAPE_NAMES:
        raise InputError(f"shapes: {shape!r} is unknown; choose from {', '.join(SHAPE_NAMES)}.")
    return shape


def shape_names(shapes: Sequence[str | Shape]) -> list[str]:
    """The names of a list of shapes, having checked that each is known and that none repeats."""
    names = [shape_name(shape) for shape in shapes]
    if repeated := [name for name in names if names.count(name) > 1]:
        raise InputError(f"shapes: '{repeated[0]}' is given twice; each shape needs a name of its own.")
    return names


def shape_digest(shape: str | Shape, cosmology: Cosmology) -> str:
    """A fingerprint of what a shape is: its name if it is standard, or a hash of its functions on a fixed grid of k.

    The samples are rounded to single precision's 24 bits, so that the last bits of another machine's
    mathematical library do not change it.
    """
    name = shape_name(shape)
    if isinstance(shape, str) or name in SHAPE_NAMES:
        return name
    samples = shape.sample(np.geomspace(1e-5, 1.0, 2048), cosmology)
    mantissa, exponent = np.frexp(np.concatenate([shape.coefficients, samples[shape.triples].ravel()]))
    rounded = np.ldexp(np.round(mantissa * 2**24), exponent - 24) + 0.0
    return hashlib.sha256(rounded.astype("<f8").tobytes()).hexdigest()
