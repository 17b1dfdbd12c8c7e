"""EBLUP-B (Ardilly, §7): a model of area means whose sampling variance comes from the unit records."""
