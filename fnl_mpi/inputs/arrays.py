"""Arrays in memory, as the Python entry points get them. They pass the same rules as files."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np
from numpy.typing import ArrayLike

from fnl_mpi.cluster.memory import require_memory
from fnl_mpi.config.quantities import plain
from fnl_mpi.config.settings import MAX_L, Count, Multipole, Stripes
from fnl_mpi.config.sources import FRAMES, FirstL, Threshold
from fnl_mpi.config.table import Flag, Table, one_of
from fnl_mpi.errors import InputError
from fnl_mpi.inputs.footprint import Footprint, is_projected
from fnl_mpi.inputs.rules import maps as rules
from fnl_mpi.inputs.rules.beams import checked_beam, gaussian_beam, pair_beams, question_window
from fnl_mpi.inputs.rules.blocks import Merge, greatest, least, mean, variance_of_mean, working_pixels
from fnl_mpi.inputs.rules.channels import assemble, view_of
from fnl_mpi.inputs.rules.first_row import first_l, starts_of_beam
from fnl_mpi.inputs.rules.masks import kept_pixels, mask_onto
from fnl_mpi.inputs.rules.survey import assume_polarization_noise
from fnl_mpi.inputs.rules.weights import apply_mask, noise_block, regrade_weight, to_weight
from fnl_mpi.observation.channel import Channel
from fnl_mpi.sphere.car import Car
from fnl_mpi.sphere.healpix import Healpix
from fnl_mpi.sphere.pixelization import Pixelization


class Options(Table):
    """What the config says with `pixel_window`, and with the options of a mask's and a beam's file."""

    pixel_window: Flag = True
    invert_mask: Flag | None = None
    mask_threshold: Threshold | None = None
    beam_first_l: FirstL | None = None
    trust_beam: Flag = False
    frame: Annotated[str, one_of(*FRAMES)] | None = None
    downgrade: Count | None = None
    lmin: Multipole | None = None
    lmax: Multipole | None = None
    drop_stripes: Stripes | None = None


def make_channel(
    maps: ArrayLike,
    *,
    variance: ArrayLike,
    beam: ArrayLike,
    mask: ArrayLike | None = None,
    variance_pol: ArrayLike | None = None,
    mask_pol: ArrayLike | None = None,
    foregrounds: Sequence[ArrayLike] = (),
    band_limits: tuple[int, int | None] = (MAX_L, None),
    sky_frame: str | None = None,
    **options: Any,
) -> Channel:
    """Build the Channel of maps held in memory. Their NaN, infinite and UNSEEN pixels join the mask.

    maps: (npix,) or (1, npix) for I, or (3, npix) for I, Q, U in the COSMO convention. Or a CAR
    image with a `wcs`, such as a pixell ndmap. The other maps may then be plain arrays of its shape.
    variance: the noise of I in μK² per pixel, a number or a map. Infinite or NaN means unobserved.
    beam: a Gaussian's FWHM in arcmin, b_l from l = 0, or the two rows b_l^T and b_l^E.
    mask: 1 keeps a pixel. mask_pol is that of Q and U, and defaults to mask.
    variance_pol: a number or map for both Q and U, or the rows QQ, UU or QQ, QU, UU. The default is 2 · variance.
    foregrounds: maps whose amplitudes are marginalized over, each of one or three rows.
    band_limits: the lmax of the estimator and of the filter, for bringing a CAR map down.
    sky_frame: that of the analysis, if the channel is to be rotated.
    options: the fields of `Options`.
    """
    chosen = Options.parse(options)
    own, frame = place_of(maps, chosen.frame)
    fwhm = float(numbers(beam, "beam", "arcmin")) if _is_width(beam) else None
    pixels, merged = working_pixels(own, chosen.downgrade, *band_limits, fwhm, "ObservedMap")
    reader = _Reader(pixels, footprint_of(maps, "maps"), merged)
    maps = reader.maps(maps, "maps", "uK")
    nfield = len(maps)
    if nfield not in (1, 3):
        raise InputError(f"maps must be I alone or I, Q, U, not {nfield} maps.")
    weight = np.empty((1 if nfield == 1 else 4, pixels.npix), np.float32)
    _fill_weight(weight[:1], maps[:1], variance, mask, "", chosen, reader)
    if nfield == 3:
        if variance_pol is None:
            assume_polarization_noise("The ObservedMap", "variance_pol")
        noise, cut = variance if variance_pol is None else variance_pol, mask if mask_pol is None else mask_pol
        _fill_weight(weight[1:], maps[1:], noise, cut, "_pol", chosen, reader, 2.0 if variance_pol is None else 1.0)
    beams, templates = _beams(beam, pixels, chosen), _templates(foregrounds, weight, reader)
    view = view_of(chosen, pixels, frame, sky_frame, "ObservedMap")
    return assemble(pixels, beams, weight, templates, window=chosen.pixel_window, merged=merged, view=view)


def place_of(maps: Any, frame: str | None) -> tuple[Pixelization, str | None]:
    """The pixels of maps held in memory, and their frame, given the one that the user states."""
    frame = Options.parse({"frame": frame}).frame
    if (image := footprint_of(maps, "maps")) is None:
        return Healpix.of(as_maps(maps, "maps", "uK")), frame
    if frame not in (None, image.frame):
        raise InputError(f"maps: the wcs says {image.frame}, but frame is {frame!r}. Remove that.")
    return image.pixels, image.frame


def footprint_of(values: Any, name: str) -> Footprint | None:
    """That of an array with a `wcs`."""
    if not isinstance(values, np.ndarray) or (wcs := getattr(values, "wcs", None)) is None:
        return None
    if not is_projected(header := dict(wcs.to_header())) or values.ndim not in (2, 3) or not values.size:
        raise InputError(f"{name} must have the shape (rows, columns) or (maps, rows, columns), and a wcs on the sky.")
    return Footprint.of(header, values.shape[-2:], name)


@dataclass(frozen=True)
class _Reader:
    """Brings a channel's arrays to its pixels. `image` is where its map lies, if that is CAR."""

    pixels: Pixelization
    image: Footprint | None
    merged: int = 1

    def footprint(self, values: Any, name: str) -> Footprint | None:
        alike = self.image and getattr(values, "shape", ())[-2:] == self.image.shape
        found = footprint_of(values, name) or (self.image if alike else None)
        if found and self.image and found.frame != self.image.frame:
            raise InputError(f"The frames differ: {name} is {found.frame} but the map is {self.image.frame}.")
        return found

    def maps(
        self, values: Any, name: str, unit: str | None, merge: Merge = mean, bad: float = rules.BAD_MAGNITUDE
    ) -> np.ndarray:
        """As `as_maps`. HEALPix maps keep their own nside."""
        image = self.footprint(values, name)
        if bool(image) != isinstance(self.pixels, Car):
            raise InputError(f"{name} must be on the map's grid, which has {self.pixels}.")
        if not image or not isinstance(self.pixels, Car):
            return as_maps(values, name, unit, bad)
        image.require_blocks(self.pixels, name)

        def rows(strip: slice) -> np.ndarray:
            found = numbers(values[..., strip, :], name, unit).reshape(-1, strip.stop - strip.start, image.shape[1])
            return np.where(np.abs(found) > bad, np.nan, found)

        return image.gather(
            rows, self.pixels, merge, np.empty((np.prod(values.shape[:-2], dtype=int), self.pixels.npix))
        )

    def covered(self) -> np.ndarray:
        if self.image and isinstance(self.pixels, Car):
            return self.image.covered(self.pixels)
        return np.ones(self.pixels.npix, bool)


def maps_onto(maps: ArrayLike, channel: Channel, name: str) -> np.ndarray:
    """A float64 (nfield, npix) copy of maps held in memory, on the channel's pixels, with NaN in bad ones."""
    found = _Reader(channel.pixels, footprint_of(maps, name)).maps(maps, name, "uK")
    if found.shape != (channel.nfield, channel.pixels.npix):
        raise InputError(f"{name} must be {channel.nfield} map(s) of {channel.pixels}, not of shape {found.shape}.")
    return found


def masked_maps(maps: ArrayLike, channel: Channel, name: str = "maps") -> np.ndarray:
    """Return a float64 (nfield, npix) copy of maps held in memory, zero wherever the channel has no weight."""
    result = rules.zero_masked(maps_onto(maps, channel, name), channel.weight, name)
    any(rules.question_zeros(row == 0, weight, name) for row, weight in zip(result[:2], channel.weight, strict=False))
    return result


def as_maps(values: Any, name: str, unit: str | None, bad: float = rules.BAD_MAGNITUDE) -> np.ndarray:
    """Copy one or more HEALPix maps to float64 (rows, npix) in `unit`, with NaN in every bad or masked element."""
    maps = np.atleast_2d(numbers(values, name, unit))
    shape = maps.shape
    if maps.ndim == 2 and shape[1] <= 3 < shape[0]:
        maps = np.ascontiguousarray(maps.T)
    if maps.ndim != 2 or maps.size == 0 or maps.shape[1] != 12 * rules.nside_of(maps) ** 2:
        raise InputError(f"{name} has shape {shape}; a HEALPix map has 12·nside² pixels on its last axis.")
    rules.check_nside(rules.nside_of(maps), name)
    maps[np.abs(maps) > bad] = np.nan
    return maps


def numbers(values: Any, name: str, unit: str | None) -> np.ndarray:
    """A float64 copy in `unit`, with NaN in masked elements."""
    require_memory(17 * getattr(values, "size", 0), name)
    try:
        given: Any = np.ma.asarray(plain(values, unit, name))
        if values is None or given.dtype.kind not in "fiubO":
            raise TypeError(given.dtype)
        return np.asarray(given.astype(float).filled(np.nan), order="C")
    except (TypeError, ValueError):
        raise InputError(f"{name} must be an array of real numbers.") from None


def _fill_weight(
    weight: np.ndarray,
    maps: np.ndarray,
    noise: Any,
    mask: Any,
    suffix: str,
    options: Options,
    reader: _Reader,
    scale: float = 1.0,
) -> None:
    name = f"variance{suffix}"
    if not reader.footprint(noise, name) and (level := numbers(noise, name, "uK2")).ndim == 0:
        noise = np.full((1, maps.shape[1]), level / reader.merged**2 if abs(level) <= rules.BAD_MAGNITUDE else np.nan)
    else:
        noise = reader.maps(noise, name, "uK2", variance_of_mean)
    noise = (scale * noise).astype(np.float32)
    if len(noise) > len(weight):
        raise InputError(f"{name} has {len(noise)} rows, more than {len(weight)}.")
    noise = to_weight(noise_block(noise) if suffix else noise, 1.0, inverse=False)
    weight[:] = noise if reader.image else regrade_weight(noise, rules.nside_of(maps), name)
    keep = reader.covered() & (mask is None or _keep(mask, reader, f"mask{suffix}", options))
    rules.drop_bad_pixels(keep, np.isnan(maps).any(axis=0) & reader.covered(), "maps")
    apply_mask(weight, keep, name)


def _keep(mask: Any, reader: _Reader, name: str, options: Options) -> np.ndarray:
    pixels, image = reader.pixels, reader.footprint(mask, name)
    if image:
        aligned = isinstance(pixels, Car) and pixels.blocks_of(image.pixels)
        own = pixels if aligned else image.pixels
        values = _Reader(own, image).maps(mask, name, "", greatest if options.invert_mask else least)
    else:
        values = as_maps(mask, name, "")
        own = Healpix.of(values)
    if isinstance(own, Car) != isinstance(pixels, Car) and options.frame != (image or reader.image or options).frame:
        raise InputError(
            f"Of {name} and the map one is HEALPix and one CAR. If they are in the same frame, name it with frame=."
        )
    if len(values) > 1:
        raise InputError(f"{name} must be one map, not {len(values)}: multiply them.")
    cure = "A masked array's own mask is True where it cuts. Give invert_mask=True, or invert_mask=False"
    keep = kept_pixels(
        values[0],
        own,
        name,
        threshold=options.mask_threshold,
        invert=options.invert_mask,
        frame=options.frame,
        cure=cure,
    )
    return mask_onto(keep, own, pixels, name)


def _is_width(beam: Any) -> bool:
    return not isinstance(beam, list | tuple) and np.ndim(beam) == 0


def _beams(beam: Any, pixels: Pixelization, options: Options) -> np.ndarray:
    if _is_width(beam):
        return gaussian_beam(float(numbers(beam, "beam", "arcmin")), pixels.lmax)
    tables = np.atleast_2d(numbers(beam, "beam", ""))
    if tables.ndim > 2 or not 1 <= len(tables) <= 2 or tables.shape[1] < 3:
        raise InputError(f"beam must be a FWHM, b_l, or the two rows b_l^T and b_l^E, not of shape {tables.shape}.")
    start = options.beam_first_l
    if start is None:
        start = first_l(tables[0], starts_of_beam, "beam", "Give beam_first_l", usual=True)
    checked = [
        checked_beam(row, "beam", trust=options.trust_beam, cure="give trust_beam=True")
        for row in np.pad(tables, ((0, 0), (start, 0)))
    ]
    if options.pixel_window:
        question_window(checked[0], pixels, "beam")
    return pair_beams(checked[0], checked[-1])


def _templates(foregrounds: Any, weight: np.ndarray, reader: _Reader) -> tuple[np.ndarray, ...]:
    if getattr(foregrounds, "ndim", None) == (2 if reader.image else 1):
        foregrounds = [foregrounds]
    templates = []
    for index, template in enumerate(() if foregrounds is None else foregrounds):
        maps = reader.maps(template, name := f"foregrounds[{index}]", None, bad=rules.TEMPLATE_BAD_MAGNITUDE)
        if maps.shape[1] != weight.shape[1]:
            raise InputError(f"{name} has nside {rules.nside_of(maps)}, but the map has {rules.nside_of(weight)}.")
        rules.mark_bad_in_template(maps, weight)
        templates.append(rules.foreground_template(maps, weight, name))
    return tuple(templates)
