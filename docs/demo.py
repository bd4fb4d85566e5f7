"""Fits a logistic regression to scikit-learn's breast-cancer data, with error bars."""

import jax
import jax.numpy as jnp
import numpy as np
from sklearn.datasets import load_breast_cancer
from sklearn.linear_model import LogisticRegression

import qnjax

jax.config.update("jax_enable_x64", True)
data = load_breast_cancer()
X, benign = data.data, data.target


def loss(p, X, y):
    z = X @ p["weights"] + p["bias"]
    return jnp.sum(jax.nn.softplus(z) - y * z) + p["weights"] @ p["weights"] / 2


print(f"Logistic regression on {len(X)} tumours with {X.shape[1]} unscaled features.\n")
result = qnjax.bfgs(loss, {"bias": 0.0, "weights": jnp.zeros(X.shape[1])}, args=(X, benign))
print(result)

weights = np.asarray(result.x["weights"])
errors = np.sqrt(np.diag(qnjax.covariance(loss, result.x, args=(X, benign))))[1:]
print("\nThe best-determined weights (negative points to malignant):")
for k in np.argsort(-np.abs(weights) / errors)[:5]:
    print(f"  {data.feature_names[k]:20} {weights[k]:8.3f} ± {errors[k]:.3f}")

newton = LogisticRegression(solver="newton-cholesky", tol=1e-12).fit(X, benign)
print(f"\nAccuracy on this data: {np.mean((X @ weights + result.x['bias'] > 0) == benign):.1%}")
print(
    f"Largest difference from scikit-learn's Newton fit: {np.abs(weights - newton.coef_).max():.0e}"
)
