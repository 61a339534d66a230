package config

// TLS names the PEM files of a certificate chain and its key. They are read by the
// service that uses them, so other hosts need not have them.
type TLS struct{ CertFile, KeyFile string }

func readTLS(o *object) (files *TLS) {
	v := o.guard("tls", "the port speaks plain HTTP")
	v.fields(func(o *object) {
		cert, key := o.need("cert_file"), o.need("key_file")
		if v.present() {
			files = &TLS{CertFile: cert.filePath(), KeyFile: key.filePath()}
		}
	})
	return files
}

func (v value) filePath() string { return v.reader.environment.path(v.name()) }
