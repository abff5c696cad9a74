"""Keep users' text as text in LaTeX, CSV and plot labels."""

import re

_LATEX = str.maketrans(
    {char: "\\" + char for char in "&%$#_{}"}
    | {
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": "$<$",
        ">": "$>$",
        "|": "$|$",
        '"': r"\texttt{\char34}",
        # After a row's end, LaTeX would read a bare [ or * as an option of the line break.
        "[": "{[}",
        "]": "{]}",
        "*": "{*}",
        "`": "{`}",
        "\n": " ",
        "\r": " ",
    }
)
_NUMBER = re.compile(r"[-+]?(?:[\d,]*\.?\d+(?:e[-+]?\d+)?%?|inf)")


def latex(text: str) -> str:
    """Escape for LaTeX, with true minus signs and inequalities."""
    escaped = text.translate(_LATEX).replace("$<$=", r"$\leq$").replace("$>$=", r"$\geq$")
    escaped = re.sub(r"-(?=-)", "-{}", escaped)
    return re.sub(r"(^|\s|\{\[\}|\()-(?=\d)", r"\1$-$", escaped)


def csv_field(text: str) -> str:
    """Stop a spreadsheet from running the text as a formula. Numbers pass unchanged."""
    risky = text.lstrip()[:1] in ("=", "+", "-", "@") or text[:1] in ("\t", "\r")
    return f"'{text}" if risky and not _NUMBER.fullmatch(text) else text


def label(text: str) -> str:
    """Stop matplotlib from reading dollar signs as mathematics."""
    return text.replace("$", r"\$")


def pretty_claim(text: str) -> str:
    """Return a claim as a plot label."""
    return (
        label(text)
        .replace(">=", "\N{GREATER-THAN OR EQUAL TO}")
        .replace("<=", "\N{LESS-THAN OR EQUAL TO}")
    )
