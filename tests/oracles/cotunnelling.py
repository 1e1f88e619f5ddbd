"""A weakly coupled Anderson dot between wide flat bands, by QmeQ's real-time diagrammatics (RTD).

The rates are taken to second order in Γ, which holds sequential tunnelling and cotunnelling.

QmeQ 1.1 is needed only to compute stored answers anew, and no extra installs it: recent setuptools
refuse its source archive. Unpack that, and put the folder `qmeq` on the path. Only its plain Python
is used.
"""

import contextlib
import io

import numpy as np

_WIDE = 1e6  # the half-width that QmeQ is given, in units of T; its formulas assume a wide band


def cotunnelling(interaction, level, field, gammas, mus, temperature, order=2):
    """`occupation` [↑, ↓], `double_occupancy` and the `currents` out of each lead.

    H = Σ_σ (ε − σB) n_σ + U n↑n↓, and `gammas` holds each lead's −Im Δ^R. With `order` 1, only
    sequential tunnelling is left.
    """
    # QmeQ has absolute thresholds, so it gets energies in units of T. Each of its leads has one
    # spin. A lead's density of states is 1, so an amplitude t gives −Im Δ^R = πt².
    channels = [(lead, spin) for lead in range(len(gammas)) for spin in (0, 1)]
    system = _qmeq().Builder(
        nsingle=2,
        hsingle={(0, 0): (level - field) / temperature, (1, 1): (level + field) / temperature},
        coulomb={(0, 1, 1, 0): interaction / temperature},
        nleads=len(channels),
        tleads={
            (channel, spin): np.sqrt(gammas[lead] / (np.pi * temperature))
            for channel, (lead, spin) in enumerate(channels)
        },
        mulst=[mus[lead] / temperature for lead, _ in channels],
        tlst=[1.0] * len(channels),
        dband=_WIDE,
        kerntype={1: "pyPauli", 2: "pyRTD"}[order],
        itype=1,
        indexing="charge",
    )
    system.solve()
    # QmeQ orders its states by charge, and then by energy. Without a field the two spins are equal.
    _, lower, upper, double = system.phi0
    singles = np.array([lower, upper] if field >= 0 else [upper, lower])
    return {
        "occupation": singles + double,
        "double_occupancy": double,
        "currents": temperature * system.current.reshape(-1, 2).sum(axis=1),
    }


def cotunnelling_error(interaction, level, field, gammas, mus, temperature, half_width=np.inf):
    """An estimate of what `cotunnelling` leaves out, under the same names.

    The third order does to the second what the second does to the first. So with C the difference
    between those two, and L = ln(1 + U/T), these changes are added in quadrature:

    - The levels ε and ε + U move by ΓL/π, and are broadened by Γ. Both act on C through the
      function ψ(½ + (Γ + iε)/2πT). On the flank of a resonance, the broadening is thus as strong
      as a shift by Γ. On its top, it is as strong as a rise of T by Γ/2.
    - The exchange J = (2Γ/π) Σ 1/|E − μ|, summed over E = ε and ε + U, grows by the fraction JL
      (Kondo), and so C by 2JL. At a resonance, πT takes the place of |E − μ|.
    - A band that ends at ±D moves a level E by 2ΓE/πD. That acts on the result itself. It
      also cuts the weight Γ/πD from each tail of a level.
    """

    def solve(shifts, warming=0, order=2):
        lower, upper = level + shifts[0], level + interaction + shifts[1]
        return cotunnelling(upper - lower, lower, field, gammas, mus, temperature + warming, order)

    def correction(shifts, warming=0):
        return _difference(solve(shifts, warming), solve(shifts, warming, order=1))

    gamma, logarithm = sum(gammas), np.log1p(interaction / temperature)
    levels = np.array([level, level + interaction])
    distances = np.hypot(levels[:, None] - mus, np.pi * temperature)
    exchange = 2 / np.pi * np.sum(gammas / distances)
    second_order = correction([0, 0])
    shifts = gamma * np.hypot(1, logarithm / np.pi) * np.eye(2)
    changes = [
        *(_difference(correction(shift), second_order) for shift in shifts),
        _difference(correction([0, 0], warming=gamma / 2), second_order),
        {name: 2 * exchange * logarithm * value for name, value in second_order.items()},
        _difference(solve(2 * gamma * levels / (np.pi * half_width)), solve([0, 0])),
        dict.fromkeys(second_order, gamma / (np.pi * half_width)) | {"currents": 0},
    ]
    return {name: np.sqrt(sum(change[name] ** 2 for change in changes)) for name in second_order}


def _difference(first, second):
    return {name: first[name] - second[name] for name in first}


def _qmeq():
    import scipy

    for name in ("pi", "exp"):  # QmeQ imports these from SciPy, which no longer has them
        vars(scipy).setdefault(name, getattr(np, name))
    with contextlib.redirect_stdout(io.StringIO()):  # it reports each compiled module that it lacks
        import qmeq
    return qmeq
