# QKD only refreshes session keys; messages spend none.
name: session_keys
