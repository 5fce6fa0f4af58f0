"""What all tables of the config share: strict value types, and faults that name the key."""

from collections.abc import Iterable, Mapping
from difflib import get_close_matches
from numbers import Integral, Real
from pathlib import Path
from typing import Annotated, Any, Self, cast

from pydantic import BaseModel, BeforeValidator, ConfigDict, ValidationError, ValidationInfo, model_validator

from fnl_mpi.errors import InputError


class KeyFault(ValueError):
    """A fault in one key, found by a check of its whole table."""

    def __init__(self, key: str, message: str) -> None:
        super().__init__(message)
        self.key = key


class Table(BaseModel):
    """One frozen TOML table that refuses keys it does not know."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, defer_build=True)

    @classmethod
    def parse(cls, values: Mapping[str, Any], folder: Path | None = None) -> Self:
        """Check `values`, raising InputError with the names of the keys at fault. Relative paths start at `folder`."""
        try:
            return cls.model_validate(values, context=folder)
        except ValidationError as error:
            raise InputError(" ".join(_explain(fault) for fault in error.errors())) from None

    @classmethod
    def expand(cls, value: Any) -> Any:
        """Turn a short way of writing this table into the full one."""
        return value

    @classmethod
    def suggest(cls, key: str) -> str:
        """Say what an unknown key may have been meant to be."""
        return did_you_mean(key, cls.model_fields) or f"The keys here are {', '.join(cls.model_fields)}."

    @model_validator(mode="before")
    @classmethod
    def _refuse_unknown_keys(cls, value: Any) -> Any:
        value = cls.expand(value)
        if isinstance(value, Mapping):
            for key in value:
                if key not in cls.model_fields:
                    raise KeyFault(str(key), f"unknown key. {cls.suggest(str(key))}")
        return value

    def refuse_together(self, *keys: str) -> None:
        """Refuse more than one of these keys."""
        given = [key for key in keys if getattr(self, key) is not None]
        if len(given) > 1:
            raise KeyFault(given[0], f"contradicts {' and '.join(given[1:])}. Give only one of them.")


def did_you_mean(word: str, choices: Iterable[str]) -> str:
    """Return "Did you mean ...?" with the closest choice, or an empty string if none is close."""
    spelled = {choice.lower(): choice for choice in choices}
    word = word.lower()
    close = get_close_matches(word, spelled, n=1) or [name for name in spelled if len(word) > 2 and word in name]
    return f"Did you mean {' or '.join(spelled[name] for name in close)}?" if close else ""


def one_of(*choices: str) -> BeforeValidator:
    """Accept one of these words, in any case."""
    spelled = {choice.lower(): choice for choice in choices}

    def choose(value: Any) -> str:
        word = str(value).strip().lower()
        if word not in spelled:
            raise ValueError(f"{value!r} is not one of {', '.join(choices)}. {did_you_mean(word, choices)}".strip())
        return spelled[word]

    return BeforeValidator(choose)


def _listed(value: Any) -> Any:
    return value if value is None or isinstance(value, list | tuple) else [value]


def _integer(value: Any) -> int:
    if isinstance(value, bool) or not (isinstance(value, Integral) or (isinstance(value, float) and value % 1 == 0)):
        raise ValueError(f"must be a whole number{_without_quotes(value)}, not {value!r}.")
    return int(value)


def _number(value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, Real):
        raise ValueError(f"must be a number{_without_quotes(value)}, not {value!r}.")
    if not abs(cast(float, value)) < 1e300:
        raise ValueError(f"must be a finite number, not {value!r}.")
    return float(value)


def _without_quotes(value: Any) -> str:
    return " without quotes" if isinstance(value, str) else ""


def _location(value: Any, info: ValidationInfo) -> Path:
    if not isinstance(value, str | Path) or not str(value).strip() or "\0" in str(value):
        raise ValueError(f"must be a path in quotes, not {value!r}.")
    try:
        return Path(info.context or ".").absolute() / Path(str(value).strip()).expanduser()
    except RuntimeError:
        raise ValueError(f"{value!r} starts at a home folder that does not exist.") from None


Integer = Annotated[int, BeforeValidator(_integer)]
Number = Annotated[float, BeforeValidator(_number)]
Location = Annotated[Path, BeforeValidator(_location)]
ONE_OR_MORE = BeforeValidator(_listed)

_BOUNDS = {"gt": "above", "ge": "at least", "lt": "below", "le": "at most"}
_TYPES = {
    "model_type": "a table",
    "tuple_type": "a list",
    "bool_type": "true or false",
    "string_type": "text in quotes",
}


def _explain(fault: Mapping[str, Any]) -> str:
    """Word one of pydantic's faults as "key: what is wrong"."""
    context = fault.get("ctx", {})
    place = list(fault["loc"])
    if cause := context.get("error"):
        message = str(cause)
        place += [cause.key] if isinstance(cause, KeyFault) else []
    elif fault["type"] == "missing":
        message = "is required."
    elif bound := next((name for name in _BOUNDS if name in context), None):
        message = f"must be {_BOUNDS[bound]} {context[bound]:g}, not {fault['input']!r}."
    elif fault["type"] in _TYPES:
        message = f"must be {_TYPES[fault['type']]}, not {fault['input']!r}."
    else:
        message = f"{fault['msg']}."
    key = "".join(f"[{part + 1}]" if isinstance(part, int) else f".{part}" for part in place).lstrip(".")
    return f"{key}: {message}" if key else message
