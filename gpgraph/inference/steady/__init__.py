"""What the methods with steady laws share: from a posterior over the laws to the flow under any conditions."""
