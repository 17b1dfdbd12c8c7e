"""The largest problems that are accepted. Each check is cheap, and comes before the work it prevents."""

from sae_jax.errors import InputError

MOST_AREAS = 1_000_000
MOST_PERIODS = 2000
MOST_COEFFICIENTS = 2000
MOST_CHARACTERS = 20_000
MOST_PRODUCTS = 100_000  # that a power of terms multiplies out, before repeats are dropped
MOST_ENTRIES = 250_000_000  # of one array: 2 GB
MOST_PANEL_BYTES = 8_000_000_000  # of a periods × periods matrix for each area
MOST_BAND = 700  # areas in a block of a map's banded matrix
MOST_BAND_ENTRIES = 40_000_000  # areas times that: each chain holds a few such arrays, of 320 MB
MOST_LEVELS = 2500  # effects of groupings beside the areas, which share one dense matrix
MOST_SHARED_ENTRIES = 50_000_000  # those times the areas' own coefficients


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


def check_band(areas: int, block: int) -> None:
    cure = "Keep only shared borders or a few nearest areas, or fit regions apart."
    subject = (
        "The neighbours are too dense or too wide to factorise: in the best order found, their matrix has"
    )
    _check(block, MOST_BAND, f"{subject} a band of", "areas", cure)
    _check(areas * block, MOST_BAND_ENTRIES, subject, "numbers in its band", cure)


def check_levels(count: int) -> None:
    cure = "Merge levels, or make the finest grouping the model's `area` and aggregate the fit."
    _check(count, MOST_LEVELS, "The random terms have at least", "effects beside the areas' own", cure)


def check_shared(local: int, levels: int) -> None:
    subject = f"{local:,} effects of areas and {levels:,} of other groupings give a matrix of"
    _check(local * levels, MOST_SHARED_ENTRIES, subject, "numbers", "Merge levels, or fit regions apart.")
