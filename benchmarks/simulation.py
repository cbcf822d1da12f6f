"""Customers per second beside Ciw, on the M/M/1 queue at load 0.8: python -m benchmarks.simulation"""

import time

import ciw

import ctmc_polling as cp

MODEL = cp.Model([cp.Queue(arrival_rate=0.8, service=cp.Exponential(rate=1), discipline="exhaustive")])


def ours(threads):
    simulation = cp.simulate(MODEL, 1, customers=3 * 10**7, threads=threads)
    return simulation.customers, float(simulation.waiting_time(0).mean())


def peer():
    ciw.seed(1)
    network = ciw.create_network(
        arrival_distributions=[ciw.dists.Exponential(rate=0.8)],
        service_distributions=[ciw.dists.Exponential(rate=1)],
        number_of_servers=[1],
    )
    simulation = ciw.Simulation(network)
    simulation.simulate_until_max_customers(10**5)
    waits = [record.waiting_time for record in simulation.get_all_records()]
    return len(waits), sum(waits) / len(waits)


def speed(run):
    """The best of three. Our warm-up counts in the time, but its customers do not."""
    speeds = []
    for _ in range(3):
        start = time.perf_counter()
        customers, wait = run()
        speeds.append(customers / (time.perf_counter() - start))
    return max(speeds), wait


if __name__ == "__main__":
    cp.simulate(MODEL, 1)  # loads the kernel
    rows = {f"Ciw {ciw.__version__}": speed(peer), "ours, one thread": speed(lambda: ours(1))}
    rows["ours, all cores"] = speed(lambda: ours(None))
    print("| simulator | customers per second | ratio | mean wait (exact: 4) |\n|---|---|---|---|")
    for name, (rate, wait) in rows.items():
        print(f"| {name} | {rate:,.0f} | {rate / next(iter(rows.values()))[0]:.0f} | {wait:.3f} |")
