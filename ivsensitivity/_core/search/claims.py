"""Parse claims such as ``"late >= 0 & ate > -0.1"``. Nothing in them is evaluated."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any, NoReturn

import numpy as np

from ivsensitivity._core.aliases import Array
from ivsensitivity._core.errors import ClaimError, check_choice, suggest

# The options of each target, with their defaults.
Targets = Mapping[str, Mapping[str, Any]]
REQUIRED = ...

_NUMBER = r"[-+]?\s*(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_TOKEN = re.compile(rf"""{_NUMBER}|\w+|'\w+'|"\w+"|[<>!=]=?|\S""")
_MIRROR = {">=": "<=", ">": "<", "<=": ">=", "<": ">", "!=": "!="}
_ACRONYMS = {"late", "ate", "att", "itt", "qte", "acde", "cdf", "dte"}
_LONGEST = 400  # tokens; bounds the depth of the recursion


@dataclass(frozen=True)
class Target:
    """A parameter of interest, with options such as its quantile."""

    name: str
    options: tuple[tuple[str, Any], ...] = ()

    @classmethod
    def of(cls, name: str, targets: Targets, given: Mapping[str, Any]) -> "Target":
        """Look a target up, taking its options from ``given`` or from their defaults."""
        defaults = targets[check_choice("target", name, targets)]
        options = tuple((key, given.get(key, default)) for key, default in defaults.items())
        for key, value in options:
            if value is REQUIRED:
                raise ValueError(f"The target {name!r} needs {key}=.")
        return cls(name, options)

    @property
    def label(self) -> str:
        """The name as it should read on an axis."""
        words = " ".join(w.upper() if w in _ACRONYMS else w for w in self.name.split("_"))
        return words[0].upper() + words[1:] + str(self)[len(self.name) :].replace("(", " (", 1)

    def __getitem__(self, option: str) -> Any:
        return dict(self.options)[option]

    def __str__(self) -> str:
        options = ", ".join(f"{key}={value}" for key, value in self.options)
        return f"{self.name}({options})" if options else self.name


@dataclass(frozen=True)
class Atom:
    """One inequality: ``sign * (target - threshold) >= 0``, or ``> 0`` if strict."""

    target: Target
    sign: int
    threshold: float
    strict: bool = False

    @property
    def tolerance(self) -> float:
        """What to add to a margin, so that a tie up to rounding meets ">=" and fails ">"."""
        return -1e-13 if self.strict else 1e-13

    def __str__(self) -> str:
        operator = (">" if self.sign > 0 else "<") + ("" if self.strict else "=")
        return f"{self.target} {operator} {self.threshold:.12g}"


@dataclass(frozen=True)
class Claim:
    """Inequalities and smaller claims, all joined by one of ``&`` and ``|``."""

    parts: tuple["Atom | Claim", ...]
    joint: str = "&"
    from_data: bool = False  # whether an estimate chose its sign

    @property
    def atoms(self) -> tuple[Atom, ...]:
        """The distinct inequalities, in order."""
        nested = (part.atoms if isinstance(part, Claim) else (part,) for part in self.parts)
        return tuple(dict.fromkeys(atom for atoms in nested for atom in atoms))

    @property
    def has_alternatives(self) -> bool:
        """Whether any parts, at any depth, are joined by ``|``."""
        nested = (part.has_alternatives for part in self.parts if isinstance(part, Claim))
        return self.joint == "|" or any(nested)

    def combine(self, margins: Array) -> Array:
        """Reduce margins ``[..., atom, point]`` to one that is not negative where this holds."""
        atoms = self.atoms

        def margin(node: Atom | Claim) -> Array:
            if isinstance(node, Atom):
                return margins[..., atoms.index(node), :]
            return reduce(np.minimum if node.joint == "&" else np.maximum, map(margin, node.parts))

        return margin(self)

    def scaled(self, name: str, factor: float) -> "Claim":
        """Return the claim with one target's thresholds times a positive factor."""

        def scale(part: Atom | Claim) -> Atom | Claim:
            if isinstance(part, Claim):
                return part.scaled(name, factor)
            moved = replace(part, threshold=part.threshold * factor)
            return moved if part.target.name == name else part

        return replace(self, parts=tuple(map(scale, self.parts)))

    def is_implied(self, ends: Callable[[Target], Any]) -> bool:
        """Return whether the claim holds throughout the sets whose two ``ends`` are given."""
        margins = [
            [np.min(atom.sign * (np.array([*ends(atom.target)]) - atom.threshold)) + atom.tolerance]
            for atom in self.atoms
        ]
        return bool(self.combine(np.array(margins))[0] >= 0)

    def __str__(self) -> str:
        return f" {self.joint} ".join(
            f"({part})" if isinstance(part, Claim) else str(part) for part in self.parts
        )


class _Parser:
    def __init__(self, text: str, targets: Targets, options: Mapping[str, Any]) -> None:
        self.text, self.targets, self.options = text, targets, options
        self.tokens = [*_TOKEN.findall(text), ""]
        # The keywords that some target takes, and those that some target's brackets replace.
        self.taken: set[str] = set()
        self.overridden: set[str] = set()

    def fail(self, expected: str) -> NoReturn:
        found = repr(self.tokens[0]) if self.tokens[0] else "the end"
        first = next(iter(self.targets))
        raise ClaimError(
            f"Cannot read the claim {self.text!r}: expected {expected} but found {found}. Write, "
            f"say, '{first} >= 0' or '0 <= {first} <= 0.5', and join claims by & or |."
        )

    def accept(self, token: str) -> bool:
        found = self.tokens[0] == token
        if found:
            self.tokens.pop(0)
        return found

    def at_number(self) -> bool:
        return re.fullmatch(_NUMBER, self.tokens[0]) is not None

    def number(self) -> float:
        if not self.at_number() or not np.isfinite(float("".join(self.tokens[0].split()))):
            self.fail("a number")
        return float("".join(self.tokens.pop(0).split()))

    def operator(self) -> str:
        if self.tokens[0] not in _MIRROR:
            self.fail("one of >=, >, <=, < and !=")
        return self.tokens.pop(0)

    def target(self) -> Target:
        if not self.tokens[0].isidentifier():
            self.fail("a target")
        name = self.tokens.pop(0)
        if name not in self.targets:
            raise ClaimError(f"Unknown target {name!r} in the claim. {suggest(name, self.targets)}")
        own = self.arguments(name) if self.targets[name] and self.accept("(") else {}
        for key in self.options.keys() & self.targets[name].keys():
            (self.overridden if key in own else self.taken).add(key)
        return Target.of(name, self.targets, {**self.options, **own})

    def arguments(self, target: str) -> dict[str, Any]:
        """Read up to the closing bracket. Only the first option may go without its name."""
        defaults = self.targets[target]
        found: dict[str, Any] = {}
        while not found or self.accept(","):
            key = next(iter(defaults))
            if found or not self.at_number():
                if self.tokens[0] not in defaults or self.tokens[0] in found:
                    self.fail(f"an option of {target}, each at most once ({', '.join(defaults)})")
                key = self.tokens.pop(0)
                if not self.accept("="):
                    self.fail("'='")
            found[key] = self.value(defaults[key])
        return found if self.accept(")") else self.fail("')'")

    def value(self, default: Any) -> Any:
        if not isinstance(default, str):
            number = self.number()
            return int(number) if isinstance(default, int) and number.is_integer() else number
        word = self.tokens[0].strip("'\"")
        if not word.isidentifier():
            self.fail(f"a word such as {default}")
        self.tokens.pop(0)
        return word

    def comparison(self) -> Atom | Claim:
        if self.accept("("):
            inner = self.joined("|")
            return inner if self.accept(")") else self.fail("')'")
        sides = []
        if self.at_number():
            threshold = self.number()
            sides.append((_MIRROR[self.operator()], threshold))
        target = self.target()
        if not sides or self.tokens[0] in _MIRROR:
            sides.append((self.operator(), self.number()))
        parts: list[Atom | Claim] = [
            Claim((Atom(target, 1, threshold, True), Atom(target, -1, threshold, True)), "|")
            if operator == "!="
            else Atom(target, 1 if ">" in operator else -1, threshold, "=" not in operator)
            for operator, threshold in sides
        ]
        return parts[0] if len(parts) == 1 else Claim(tuple(parts))

    def joined(self, joint: str) -> Atom | Claim:
        parts: list[Atom | Claim] = []
        while not parts or self.accept(joint):
            parts.append(self.joined("&") if joint == "|" else self.comparison())
        return parts[0] if len(parts) == 1 else Claim(tuple(parts), joint)


def parse_claim(text: str, targets: Targets, options: Mapping[str, Any]) -> Claim:
    """Parse a claim. ``&`` binds tighter than ``|``, and ``str`` of the result parses back."""
    if not isinstance(text, str):
        raise TypeError(f"claim must be a string such as 'late >= 0', not {text!r}.")
    parser = _Parser(text, targets, options)
    if len(parser.tokens) > _LONGEST or text.count("(") > 50:
        raise ClaimError(f"The claim is too long: the limit is {_LONGEST} words and signs.")
    claim = parser.joined("|")
    if parser.tokens[0]:
        parser.fail("& or |")
    if ignored := parser.overridden - parser.taken:
        raise ClaimError(f"{min(ignored)} is set both in the claim and as a keyword. Keep one.")
    return claim if isinstance(claim, Claim) else Claim((claim,))


def read_claim(
    text: str | None, targets: Targets, options: Mapping[str, Any], estimate: tuple[str, float]
) -> Claim:
    """Parse a user's claim, or without one, claim the sign of the named estimate."""
    if text is not None:
        return parse_claim(text, targets, options)
    name, value = estimate
    claim = parse_claim(f"{name} {'>=' if value >= 0 else '<='} 0", targets, options)
    return replace(claim, from_data=True)
