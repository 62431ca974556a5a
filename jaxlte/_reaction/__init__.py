"""The pointwise step: noise laws, the flow of the drift, and their compositions."""
