module gatewright

go 1.24
