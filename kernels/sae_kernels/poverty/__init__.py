"""Poverty mapping: indicators of incomes that follow the nested-error model on a transformed scale."""
