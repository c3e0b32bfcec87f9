"""Four optimisers on handwritten digits: each gets 30 passes over the data, and ten fresh seeds."""

from sklearn.datasets import load_digits

import sgdkit as sk
from examples.common import panels, save, size

images, labels = load_digits(return_X_y=True)
penalty = sk.penalties.SquaredL2(1e-3)
problem = sk.LinearModel(images / 16, labels, sk.losses.Softmax(), penalty=penalty)

methods = {
    "SGD": sk.SGD(batch_size=32),
    "Adam": sk.Adam(batch_size=32),
    "SAGA": sk.SAGA(batch_size=32),
    "DoG, untuned": (sk.DoG(batch_size=32), None),
}
result = sk.compare(problem, methods, passes=size(30), target=0.01)
print(result)

ax = sk.plot.comparison(result, *panels(1, scale=1.4), bounds=False)
ax.set_title("Softmax regression on 1,797 handwritten digits (lower is better)", size="medium")
save("convex_methods")
