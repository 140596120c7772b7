"""From a Gaussian posterior over steady laws to the flow under any conditions."""
