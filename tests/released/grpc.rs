//! The release's `.proto` files against those that the daemons are built from.

use std::{fs, process::Command};

use prost::Message;
use prost_types::{DescriptorProto, EnumDescriptorProto, FileDescriptorSet};

use super::{facts::Facts, fixture};
use crate::harness::*;

/// Python's protoc, on the release's files.
pub fn protoc(flags: &str) {
    let mut command = Command::new("python3")
        .words("-m grpc_tools.protoc -I .")
        .words(flags)
        .words("qos/v1/common.proto qos/v1/manager.proto qos/v1/rsvp.proto");
    command.current_dir(fixture("proto"));
    command.finish().exits(0);
}

fn add_enum(facts: &mut Facts, scope: &str, definition: &EnumDescriptorProto) {
    let name = format!("{scope}.{}", definition.name());
    for value in &definition.value {
        facts.add(format!("{name}.{} = {}", value.name(), value.number()));
    }
}

fn add_message(facts: &mut Facts, scope: &str, message: &DescriptorProto) {
    let name = format!("{scope}.{}", message.name());
    facts.add(format!("message {name}"));
    for field in &message.field {
        // An `optional` field is the one member of a oneof, so this covers that too.
        let oneof = field
            .oneof_index
            .map(|index| message.oneof_decl[index as usize].name());
        facts.add(format!(
            "{name}.{} = {}: {:?} {:?}{}, in oneof {oneof:?}",
            field.name(),
            field.number(),
            field.label(),
            field.r#type(),
            field.type_name(),
        ));
    }
    for nested in &message.nested_type {
        add_message(facts, &name, nested);
    }
    for nested in &message.enum_type {
        add_enum(facts, &name, nested);
    }
}

fn facts_of(descriptors: &[u8]) -> Facts {
    let mut facts = Facts::default();
    for file in FileDescriptorSet::decode(descriptors).unwrap().file {
        // Generated code has a module for each file, so a message may not move to another.
        let scope = format!("{}: {}", file.name(), file.package());
        for message in &file.message_type {
            add_message(&mut facts, &scope, message);
        }
        for definition in &file.enum_type {
            add_enum(&mut facts, &scope, definition);
        }
        for service in &file.service {
            for method in &service.method {
                let stream = |streams| if streams { "stream " } else { "" };
                facts.add(format!(
                    "{scope}.{}.{}({}{}) returns ({}{})",
                    service.name(),
                    method.name(),
                    stream(method.client_streaming()),
                    method.input_type(),
                    stream(method.server_streaming()),
                    method.output_type(),
                ));
            }
        }
    }
    facts
}

#[test]
fn each_method_field_and_enum_value_stays() {
    let released = tempfile::NamedTempFile::new().unwrap();
    protoc(&format!("-o {}", released.path().display()));
    let released = facts_of(&fs::read(released).unwrap());
    facts_of(qos_proto::DESCRIPTORS).assert_keeps(released);
}
