"""CPU microseconds a step against the number of action dimensions, of five values each.

python -m benchmarks.speed.dimensions
"""

from benchmarks.speed.idle import pace

if __name__ == "__main__":
    for count in 5, 10, 20, 50:
        print(f"{count} dimensions: {pace(count, 50, 16_000):.0f} µs a step")
