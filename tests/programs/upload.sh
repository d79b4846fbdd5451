#!/bin/sh
# Stands in for a program that sends all that it can, to an iperf3 server at $FAR_HOST.
exec iperf3 --client "$FAR_HOST" --congestion cubic --time 60
