"""The penalised estimators, of f or of ln f: many knots, and a penalty on roughness."""
