# The table of graphheat.h.

from cpython.pycapsule cimport PyCapsule_New

cdef Api api_table
api_table.abi_version = ABI_VERSION
api_table.feature_version = FEATURE_VERSION
api_table.status_message = status_message
api_table.workspace_size = api_workspace_size
api_table.nearest_laplacian = api_nearest_laplacian
api_table.graph_from_covariance = api_graph_from_covariance
api_table.heat_kernel = api_heat_kernel
api_table.heat_factor = api_heat_factor
api_table.sweep = api_sweep
api_table.signed_heat_factor = api_signed_heat_factor
api_table.score = api_score
api_table.log_joints = api_log_joints
api_table.chain_states = api_chain_states
api_table.chain_path = api_chain_path
api_table.covariance_factor = api_covariance_factor
api_table.lagged_workspace_size = api_lagged_workspace_size
api_table.lagged_evidence = api_lagged_evidence
api_table.lagged_chain_states = api_lagged_chain_states
api_table.lagged_chain_path = api_lagged_chain_path
api_table.filter_row = api_filter_row
_C_API = PyCapsule_New(&api_table, CAPSULE_NAME, NULL)
