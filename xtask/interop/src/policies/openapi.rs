//! The part `openapi`: ReadMe's example documents, and the requests that Schemathesis makes from them.

use std::fs;
use std::path::PathBuf;

use anyhow::{Result, ensure};
use xtask_common::command::Run;
use xtask_common::server::free_port;
use xtask_common::system::{self, NPM};
use xtask_common::venv::Venv;

use crate::edge::serve;
use crate::rig::Rig;

const EXAMPLES: &str = "@readme/oas-examples@8.2.2";
const SCHEMATHESIS: &str = include_str!("requirements.txt");
const CLIENT: &str = include_str!("schemathesis_client.py");

pub(crate) fn run(rig: &Rig) -> Result<()> {
    system::require(&[NPM])?;
    NPM.command()
        .args(["install", "--no-audit", "--no-fund", "--prefix"])
        .arg(&rig.installed)
        .arg(EXAMPLES)
        .read()?;
    let python = Venv::at(&rig.installed.join("python"))?;
    python.pip_install().arg(SCHEMATHESIS.trim()).run()?;

    rig.check("each example in YAML that has paths is imported, and the result loads", || {
        let documents = examples(rig, "yaml")?;
        fs::write(rig.folder.join("users.htpasswd"), "")?;
        for document in &documents {
            let config = rig.gatewright().args(["import", "openapi"]).arg(document).read()?;
            let mut check = rig.gatewright();
            for variable in config.split("\"${").skip(1).filter_map(|it| it.split('}').next()) {
                check.env(variable, "https://id.example");
            }
            fs::write(rig.folder.join("gateway.toml"), config)?;
            check.arg("check").read()?;
        }
        println!("  {} documents", documents.len());
        Ok(())
    })?;

    let (documents, port) = (examples(rig, "json")?, free_port()?);
    let mut config = format!("[[listeners]]\naddress = '127.0.0.1:{port}'\n");
    for (number, document) in documents.iter().enumerate() {
        config += &format!(
            "[[routes]]\nid = 'd{number}'\nmatch = {{ path = '/d{number}/**' }}\nrespond = {{ status = 299 }}
             filters = [{{ use = 'openapi', spec = '${{file:{}}}', base-path = '/d{number}' }}]\n",
            document.display()
        );
    }
    let _gateway = serve(rig, "examples", &config)?;
    rig.check("no valid request for an example in JSON is refused, and invalid ones are", || {
        fs::write(rig.folder.join("client.py"), CLIENT)?;
        let mut client = python.command("python");
        client
            .current_dir(&rig.folder)
            .args(["client.py", &port.to_string()])
            .args(&documents)
            .run()
    })
}

fn examples(rig: &Rig, format: &str) -> Result<Vec<PathBuf>> {
    let mut documents = Vec::new();
    for version in ["3.0", "3.1"] {
        let folder =
            rig.installed.join(format!("node_modules/@readme/oas-examples/{version}/{format}"));
        for entry in fs::read_dir(folder)? {
            let path = entry?.path();
            // One has only webhooks, which are requests that the API itself sends.
            if path.is_file() && path.file_stem().is_some_and(|name| name != "webhooks") {
                documents.push(path);
            }
        }
    }
    ensure!(documents.len() > 40, "only {} examples were found", documents.len());
    documents.sort();
    Ok(documents)
}
