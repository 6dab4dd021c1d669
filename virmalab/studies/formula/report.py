from virmalab.studies.formula import FormulaReport as FormulaReport  # forwarding
