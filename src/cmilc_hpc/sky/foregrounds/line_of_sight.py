"""The model `line_of_sight`, which stands in for the paper's MHD sky."""

from cmilc_hpc.sky.foregrounds.synthetic import GalaxyMaps, Synthetic


class LineOfSight(Synthetic):
    """Several layers of dust, each with its own angles, index and temperature, and synchrotron of one index."""

    keys = (*Synthetic.keys, "layers")

    @property
    def layers(self) -> int:
        return self.settings.layers

    def sync_index(self, maps: GalaxyMaps) -> float:
        return self.settings.beta_sync[0]
