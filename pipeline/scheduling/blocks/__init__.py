"""Vehicle blocks: which bus drives which trips.

`own` reads the agency's blocks, and `costs` says what any blocks cost. There are two ways to make new ones: `fewest`
minimises the buses, as the papers do, and `cheapest` minimises bus hours and the risk of late starts.
"""
