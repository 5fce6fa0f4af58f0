"""Compare full-sky forecasts with reference values, and print the table in docs/theory.md.

    python benchmarks/reference_values.py [--max-lmax L]

The reference values come from a separate implementation, and are good to about 0.5%. Exits with 1 on a disagreement.
"""

import argparse
import sys
from typing import NamedTuple

from fnl_mpi.theory.forecast import forecast

SHAPES = ("local", "equilateral", "orthogonal")
SIGMA_TOLERANCE = {"T": (0.01, 0.015, 0.015), "TE": (0.02, 0.02, 0.02)}
BIAS_TOLERANCE = 0.03  # in units of σ


class Reference(NamedTuple):
    fields: str
    lmax: int
    fwhm_arcmin: float
    noise_uk_arcmin: float
    sigma: tuple[float, ...]
    lensing_bias: tuple[float, ...] = ()


REFERENCES = (
    Reference("T", 128, 0, 0, (69.8, 699, 240)),
    Reference("T", 256, 0, 0, (34.2, 194, 140), (-1.6, 16.5, 19.2)),
    Reference("T", 500, 0, 0, (16.7, 115, 88.3), (1.65, 8.7, -9.9)),
    Reference("T", 1000, 0, 0, (8.21, 80.9, 50.5), (5.24, 6.2, -19.9)),
    Reference("T", 2000, 0, 0, (4.11, 57.1, 27.7), (8.52, 0.4, -28.0)),
    Reference("T", 750, 18, 490, (20.3, 129, 98.5), (2.64, 9.2, -7.5)),
    Reference("T", 2000, 5, 38, (4.88, 62.0, 31.0), (7.33, 1.8, -24.9)),
    Reference("TE", 256, 0, 0, (18.4, 95.8, 64.4)),
    Reference("TE", 500, 0, 0, (8.88, 53.0, 33.2)),
    Reference("TE", 2000, 0, 0, (2.11, 20.0, 9.58)),
    Reference("TE", 2000, 5, 38, (3.89, 39.0, 18.5)),
)


def compare(reference: Reference) -> tuple[bool, str]:
    """Whether the forecast agrees with one reference, and its row of the table."""
    fields, lmax, fwhm, noise = reference[:4]
    rows = forecast(lmax, shapes=SHAPES, fields=fields, fwhm_arcmin=fwhm, noise_uk_arcmin=noise)
    sigma_errors = [row["sigma"] / sigma - 1 for row, sigma in zip(rows, reference.sigma, strict=True)]
    bias_errors = [
        abs(row["lensing_bias"] - bias) / row["sigma"] for row, bias in zip(rows, reference.lensing_bias, strict=False)
    ]
    agrees = all(abs(error) <= limit for error, limit in zip(sigma_errors, SIGMA_TOLERANCE[fields], strict=True))
    agrees &= all(error <= BIAS_TOLERANCE for error in bias_errors)
    cells = (
        fields,
        str(lmax),
        f"{fwhm}′, {noise} μK·arcmin" if noise else "none",
        " / ".join(f"{row['sigma']:#.4g}" for row in rows),
        " / ".join(f"{100 * error:+.1f}" for error in sigma_errors),
        " / ".join(f"{row['lensing_bias']:.2f}" for row in rows),
        f"{max(bias_errors):.3f}" if bias_errors else "",
    )
    return agrees, "| " + " | ".join(cells) + " |"


def main() -> int:
    parser = argparse.ArgumentParser(description="Compare full-sky forecasts with reference values.")
    parser.add_argument("--max-lmax", type=int, default=2000, help="skip the rows above this lmax")
    max_lmax = parser.parse_args().max_lmax
    print("| fields | lmax | beam, noise | σ(f_NL) | off by (%) | lensing bias | off by at most (σ) |")
    print("|---" * 7 + "|")
    all_agree = True
    for reference in REFERENCES:
        if reference.lmax <= max_lmax:
            agrees, line = compare(reference)
            print(line if agrees else f"{line} DISAGREES", flush=True)
            all_agree &= agrees
    return 0 if all_agree else 1


if __name__ == "__main__":
    sys.exit(main())
