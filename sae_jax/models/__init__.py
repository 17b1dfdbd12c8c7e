"""A folder for each model, listed in ``registry.py``. What two models share lies beside them."""
