"""Where the folds of successive orders lead: the end of the model state's solution at infinite order."""

from collections import defaultdict

from ccmengine.analysis.extrapolation.expected_laws import Kind
from ccmengine.analysis.extrapolation.fit import DEFAULT_FIT, Fit
from ccmengine.analysis.extrapolation.forms import FEWEST_ORDERS, Limit, fit_series
from ccmengine.analysis.extrapolation.limits import Extrapolation
from ccmengine.analysis.results import Results


def fold_limits(results: Results, fit: Fit = DEFAULT_FIT) -> tuple[Extrapolation, ...]:
    """One for each fold of the highest order that has any, in each slice. Its quantity is `delta_c` for `delta`."""
    if results.scanned:
        return tuple(limit for own in results.slices.values() for limit in fold_limits(own, fit))
    folds: dict[str, dict[int, list[float]]] = defaultdict(lambda: defaultdict(list))
    for fold in sorted(results.critical_points, key=lambda fold: fold.value):
        folds[fold.parameter][fold.order].append(fold.value)
    return tuple(
        _limit(results, fit, parameter, by_order, place)
        for parameter, by_order in folds.items()
        for place in range(len(by_order[max(by_order)]))
    )


def _limit(
    results: Results, fit: Fit, parameter: str, by_order: dict[int, list[float]], place: int
) -> Extrapolation:
    top = max(fit.orders or results.orders)
    orders: list[int] = []
    # Only an unbroken series is fitted: an order without its fold may have passed the others' position.
    for order in reversed(fit.orders or [m for m in results.orders if (top - m) % 2 == 0]):
        if len(by_order.get(order, ())) != len(by_order[max(by_order)]):
            break
        orders.insert(0, order)
    form = fit.forms[""].replace("standard", "inverse")
    limit = Limit(reason=f"a fit needs a fold at each of the {FEWEST_ORDERS} highest orders of one parity")
    if len(orders) >= FEWEST_ORDERS:
        values = [by_order[order][place] for order in orders]
        traits = results.traits.at(values[-1] if parameter == results.parameter else None)
        (limit,) = fit_series(form, orders, values, results.scale(parameter), [Kind("other", traits)])
    given = {name: value for name, value in results.given_parameters().items() if name != parameter}
    return Extrapolation(f"{parameter}_c", form, tuple(orders), given, limit)
