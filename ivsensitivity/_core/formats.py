"""Shares, levels and p-values as sentences give them."""


def percent(share: float) -> str:
    """Format a share for a sentence."""
    return f"{float(f'{100 * share:.3g}'):g}%"


def level(alpha: float) -> str:
    """Format a confidence level."""
    return f"{100 * (1 - alpha):g}%"


def pvalue_text(pvalue: float) -> str:
    """Format a p-value for a sentence."""
    if pvalue < 0.001:
        return "p < 0.001"
    return "p > 0.99" if pvalue > 0.99 else f"p = {pvalue:.3f}"
