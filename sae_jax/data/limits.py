"""The largest problems that are accepted. Each check is cheap, and comes before the work it prevents."""

from sae_jax.errors import InputError

MOST_AREAS = 1_000_000
MOST_PERIODS = 2000
MOST_COEFFICIENTS = 2000
MOST_CHARACTERS = 20_000
MOST_PRODUCTS = 100_000  # that a power of terms multiplies out, before repeats are dropped
MOST_ENTRIES = 250_000_000  # of one array: 2 GB
MOST_PANEL_BYTES = 8_000_000_000  # of a periods × periods matrix for each area


def _check(count: int, most: int, subject: str, unit: str, cure: str) -> None:
    if count > most:
        raise InputError(f"{subject} {count:,} {unit}, and the limit is {most:,}. {cure}")


def check_areas(count: int) -> None:
    _check(count, MOST_AREAS, "The data have", "areas", "Check the column of ids, or fit regions apart.")


def check_formula_length(formula: str) -> None:
    _check(len(formula), MOST_CHARACTERS, "The formula has", "characters", "Use fewer or shorter names.")


def check_terms(count: int) -> None:
    _check(count, MOST_COEFFICIENTS, "The formula expands to at least", "terms", "Use fewer interactions.")


def check_products(count: int, most: int) -> None:
    _check(count, most, "A power in the formula takes at least", "products", "Lower the power.")


def check_design(rows: int, coefficients: int, widest: str) -> None:
    cure = f"The widest term is {widest}. Drop it or merge levels; a column of ids is not a covariate."
    _check(coefficients, MOST_COEFFICIENTS, "The formula gives about", "coefficients", cure)
    subject = f"{rows:,} rows and {coefficients:,} coefficients give a design of"
    _check(rows * coefficients, MOST_ENTRIES, subject, "numbers", cure)


def check_panel(areas: int, periods: int, spacing: str) -> None:
    if (size := 8 * periods**2 * areas) > MOST_PANEL_BYTES:
        raise InputError(
            f"{areas:,} areas by {periods:,} periods need over {size / 1e9:.0f} GB. Fit fewer "
            f"periods or areas at a time, or set time_step if a period is longer than {spacing}."
        )
