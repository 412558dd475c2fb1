from jlingam.graphs.effects import ancestors
