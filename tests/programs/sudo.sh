#!/bin/sh
# Stands in for sudo, in a lab whose user is root already.
exec "$@"
