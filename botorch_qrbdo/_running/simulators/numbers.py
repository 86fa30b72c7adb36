"""Numbers for fields of fixed width."""

DEFAULT_WIDTH = 20  # CalculiX reads this many characters of a number, and drops the rest without a word
NARROWEST = 7  # the fewest characters of a field: enough for -1.e-99


def within_default_width(value: float) -> str:
    """`value` with all its digits, or else with as many as fit the default width."""
    if isinstance(value, int):
        return str(value)
    spellings = (repr(float(f"{value:.{digits}g}")) for digits in range(17, 0, -1))
    return next(text for text in spellings if len(text) <= DEFAULT_WIDTH)


def fitted(value: float, width: int) -> str:
    """`value` in exactly `width` characters, with a decimal point and the most digits that fit."""
    spellings = [repr(value)] if "." in repr(value) else []
    for digits in range(min(width, 17)):
        mantissa, _, power = f"{value:#.{digits}e}".partition("e")
        spellings += [f"{mantissa}e{int(power)}", f"{value:#.{digits}f}"]
        # Moving the point can shorten the exponent by a digit.
        figures = mantissa.lstrip("-").replace(".", "")
        sign = "-" if value < 0 else ""
        spellings += [f"{sign}{figures[:k]}.{figures[k:]}e{int(power) + 1 - k}" for k in range(len(figures) + 1)]
    spellings += [text.replace("0.", ".", 1) for text in spellings if text.lstrip("-").startswith("0.") and float(text)]
    fitting = [text for text in spellings if len(text) <= width]
    if not fitting:
        raise ValueError(f"{value!r} does not fit in {width} characters")
    # Among equally good ones the first is the most usual.
    return min(fitting, key=lambda text: abs(float(text) - value)).rjust(width)
