"""Draw the filaments of a real catalogue: any table with the columns longitude and latitude.

For the earthquakes of the Southern California Seismic Network, for example:

    python examples/catalogue.py socal_quakes.csv.gz
"""

import sys
from pathlib import Path

import dlsddr

if len(sys.argv) != 2:
    sys.exit(__doc__)
output = Path("output")
output.mkdir(exist_ok=True)

result = dlsddr.ridge(
    sys.argv[1],
    output / "catalogue.zarr",
    columns=["longitude", "latitude"],
    geometry="sphere",
    overwrite=True,
)
print(
    f"{result.sizes['filament']} filaments, {111.2 * result['length'].values.sum():,.0f} km in all."
)
dlsddr.plot.result(result).savefig(output / "catalogue.png")
dlsddr.plot.explore(result).save(output / "catalogue.html")
