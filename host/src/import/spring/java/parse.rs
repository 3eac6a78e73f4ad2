//! A Java file's classes, from tree-sitter's parse of it.

use std::ops::ControlFlow;
use std::path::Path;
use std::rc::Rc;
use std::sync::Arc;

use tree_sitter::{Node, ParseOptions, ParseState, Parser};

use super::syntax::{
    Annotation, Annotations, Class, Expression, Link, Method, Statement, Variable,
};
use crate::import::spring::remark::{Place, Remark};

/// What is nested deeper counts as not understood.
const MAX_DEPTH: usize = 100;
/// The parser reports after every 100 steps. Recovering from errors can take it far more steps
/// than the file has bytes.
const MAX_PROGRESS_REPORTS: usize = 100_000;
const OPERATORS: [&str; 7] = ["+", "-", "*", "==", "!=", "&&", "||"];

struct File<'a> {
    text: &'a str,
    path: &'a Arc<Path>,
    package: String,
    static_imports: Rc<[(String, String)]>,
    is_dependency: bool,
}

/// Adds the file's classes. The error says where it is not Java that the parser knows.
pub(super) fn classes(
    text: &str,
    path: &Arc<Path>,
    is_dependency: bool,
    all: &mut Vec<Class>,
) -> Result<(), Remark> {
    let refuse = |line, cause: &str| Place { file: path.clone(), line }.todo(cause);
    let mut parser = Parser::new();
    let language = tree_sitter_java::LANGUAGE.into();
    parser.set_language(&language).map_err(|error| refuse(1, &error.to_string()))?;
    let mut reports = 0;
    let mut limit = |_: &ParseState| {
        reports += 1;
        if reports > MAX_PROGRESS_REPORTS {
            ControlFlow::Break(())
        } else {
            ControlFlow::Continue(())
        }
    };
    let options = ParseOptions::new().progress_callback(&mut limit);
    let mut rest = |offset: usize, _| text.as_bytes().get(offset..).unwrap_or_default();
    let tree = parser.parse_with_options(&mut rest, None, Some(options));
    let tree = tree.ok_or_else(|| refuse(1, "this file takes too long to parse as Java"))?;
    let root = tree.root_node();
    if root.has_error() {
        let within =
            |node: &Node<'_>| node.children(&mut node.walk()).position(|it| it.has_error());
        let mut node = root;
        while let Some(at) = within(&node).filter(|_| !node.is_error()) {
            node = node.children(&mut node.walk()).nth(at).unwrap_or(node);
        }
        return Err(refuse(line(node), "this line cannot be parsed as Java"));
    }
    let mut file =
        File { text, path, package: String::new(), static_imports: Rc::new([]), is_dependency };
    let mut imports = Vec::new();
    for node in children(root) {
        let words = file.text(node).trim_end_matches(';').split_whitespace();
        match node.kind() {
            "package_declaration" => file.package = words.last().unwrap_or_default().into(),
            "import_declaration" if words.clone().any(|word| word == "static") => {
                let mut parts = words.last().unwrap_or_default().rsplit('.').map(String::from);
                imports.extend(parts.next().zip(parts.next()).map(|(name, owner)| (owner, name)));
            }
            _ => {}
        }
    }
    file.static_imports = imports.into();
    children(root).into_iter().for_each(|node| file.class(node, None, all, 0));
    Ok(())
}

fn line(node: Node<'_>) -> usize {
    node.start_position().row + 1
}

/// Without comments.
fn children(node: Node<'_>) -> Vec<Node<'_>> {
    node.named_children(&mut node.walk()).filter(|child| !child.is_extra()).collect()
}

fn child_of_kind<'t>(node: Node<'t>, kind: &str) -> Option<Node<'t>> {
    children(node).into_iter().find(|child| child.kind() == kind)
}

fn field<'t>(node: Node<'t>, name: &str) -> Option<Node<'t>> {
    node.child_by_field_name(name)
}

fn has_modifier(node: Node<'_>, word: &str) -> bool {
    let modifiers = child_of_kind(node, "modifiers");
    modifiers.is_some_and(|all| all.children(&mut all.walk()).any(|it| it.kind() == word))
}

/// `java.util.List<String>` is `List`.
fn simple_name(written: &str) -> String {
    let erased = written.split('<').next().unwrap_or_default();
    erased.rsplit('.').next().unwrap_or_default().trim().into()
}

fn type_arguments(written: &str) -> Vec<String> {
    written.split(['<', ',', '>']).skip(1).map(simple_name).filter(|it| !it.is_empty()).collect()
}

impl File<'_> {
    fn text(&self, node: Node<'_>) -> &str {
        self.text.get(node.byte_range()).unwrap_or_default()
    }

    fn text_of(&self, node: Node<'_>, name: &str) -> &str {
        field(node, name).map_or("", |child| self.text(child))
    }

    fn place(&self, node: Node<'_>) -> Place {
        Place { file: self.path.clone(), line: line(field(node, "name").unwrap_or(node)) }
    }

    fn class(&self, node: Node<'_>, outer: Option<usize>, all: &mut Vec<Class>, depth: usize) {
        let kind = node.kind().trim_end_matches("_declaration");
        if !["class", "interface", "record", "enum"].contains(&kind) || depth > MAX_DEPTH {
            return;
        }
        let mut supertypes =
            Vec::from_iter(field(node, "superclass").into_iter().flat_map(children));
        let interfaces = field(node, "interfaces").or(child_of_kind(node, "extends_interfaces"));
        supertypes.extend(interfaces.into_iter().flat_map(children).flat_map(children));
        let supertypes = Vec::from_iter(supertypes.into_iter().map(|it| self.text(it)));
        let mut class = Class {
            name: self.text_of(node, "name").into(),
            package: self.package.clone(),
            place: self.place(node),
            annotations: self.annotations(node, depth),
            supertypes: supertypes.iter().copied().map(simple_name).collect(),
            type_arguments: supertypes.into_iter().flat_map(type_arguments).collect(),
            fields: self.parameters(node, depth),
            methods: Vec::new(),
            constructors: Vec::new(),
            outer,
            static_imports: self.static_imports.clone(),
            is_abstract: kind == "interface" || has_modifier(node, "abstract"),
            has_initializer: false,
            is_dependency: self.is_dependency,
        };
        let mut members = field(node, "body").map(children).unwrap_or_default();
        let of_enum = members.iter().find(|it| it.kind() == "enum_body_declarations");
        members.extend(of_enum.copied().map(children).unwrap_or_default());
        for &member in &members {
            match member.kind() {
                "field_declaration" | "constant_declaration" => {
                    class.fields.extend(self.fields(member, depth));
                }
                "method_declaration" => class.methods.push(self.method(member, depth)),
                "constructor_declaration" => class.constructors.push(self.method(member, depth)),
                "static_initializer" | "block" => class.has_initializer = true,
                _ => {}
            }
        }
        let index = all.len();
        all.push(class);
        members.into_iter().for_each(|member| self.class(member, Some(index), all, depth + 1));
    }

    fn annotations(&self, node: Node<'_>, depth: usize) -> Annotations {
        let argument = |node: Node<'_>| match field(node, "key").zip(field(node, "value")) {
            Some((key, value)) => (self.text(key).into(), self.expression(value, depth)),
            None => ("value".into(), self.expression(node, depth)),
        };
        let annotation = |node: Node<'_>| Annotation {
            name: simple_name(self.text_of(node, "name")),
            arguments: field(node, "arguments")
                .into_iter()
                .flat_map(children)
                .map(argument)
                .collect(),
        };
        let all = child_of_kind(node, "modifiers").into_iter().flat_map(children);
        Annotations(all.map(annotation).collect())
    }

    /// `declarator` has the name and the value, and `node` the rest.
    fn variable(&self, node: Node<'_>, declarator: Node<'_>, depth: usize) -> Variable {
        let is_constant = node.kind() == "constant_declaration";
        Variable {
            name: self.text_of(declarator, "name").into(),
            type_name: simple_name(self.text_of(node, "type")),
            annotations: self.annotations(node, depth),
            value: field(declarator, "value").map(|value| self.expression(value, depth)),
            is_static: is_constant || has_modifier(node, "static"),
            is_final: is_constant || has_modifier(node, "final"),
            is_varargs: node.kind() == "spread_parameter",
        }
    }

    fn fields(&self, node: Node<'_>, depth: usize) -> Vec<Variable> {
        let declarators =
            children(node).into_iter().filter(|it| it.kind() == "variable_declarator");
        declarators.map(|declarator| self.variable(node, declarator, depth)).collect()
    }

    fn parameters(&self, node: Node<'_>, depth: usize) -> Vec<Variable> {
        let all = field(node, "parameters").into_iter().flat_map(children);
        all.map(|it| {
            self.variable(it, child_of_kind(it, "variable_declarator").unwrap_or(it), depth)
        })
        .collect()
    }

    fn method(&self, node: Node<'_>, depth: usize) -> Method {
        Method {
            name: self.text_of(node, "name").into(),
            place: self.place(node),
            returns: simple_name(self.text_of(node, "type")),
            type_arguments: type_arguments(self.text_of(node, "type")),
            annotations: self.annotations(node, depth),
            parameters: self.parameters(node, depth),
            body: field(node, "body").map(|body| self.statements(body, depth)),
        }
    }

    /// Of a block, or of a single statement.
    fn statements(&self, node: Node<'_>, depth: usize) -> Vec<Statement> {
        let is_block = matches!(node.kind(), "block" | "constructor_body");
        let mut all = Vec::new();
        for node in if is_block { children(node) } else { vec![node] } {
            if node.kind() == "local_variable_declaration" {
                let variables = self.fields(node, depth + 1).into_iter();
                all.extend(variables.map(|it| Statement::Declare(it.name, it.value)));
            } else {
                all.push(self.statement(node, depth + 1));
            }
        }
        all
    }

    fn statement(&self, node: Node<'_>, depth: usize) -> Statement {
        if depth > MAX_DEPTH {
            return Statement::Other(Vec::new(), line(node));
        }
        let first = || children(node).first().map(|first| self.expression(*first, depth));
        let part = |name| self.part(node, name, depth);
        let block =
            |name| field(node, name).map(|it| self.statements(it, depth)).unwrap_or_default();
        match node.kind() {
            "expression_statement" => Statement::Evaluate(first().unwrap_or(Expression::Null)),
            "return_statement" => Statement::Return(first()),
            "block" => Statement::Block(self.statements(node, depth)),
            "if_statement" => {
                let (then, otherwise) = (block("consequence"), block("alternative"));
                Statement::If(part("condition"), then, otherwise, line(node))
            }
            "enhanced_for_statement" => {
                let name = self.text_of(node, "name").into();
                Statement::ForEach(name, part("value"), block("body"), line(node))
            }
            // An exception while Spring starts leaves no application, so only the body counts.
            "try_statement" if child_of_kind(node, "finally_clause").is_none() => {
                let catches = children(node).into_iter().filter(|it| it.kind() == "catch_clause");
                let ends = |body| children(body).last().map(Node::kind) == Some("throw_statement");
                match catches.filter_map(|it| field(it, "body")).all(ends) {
                    true => Statement::Block(block("body")),
                    false => Statement::Other(block("body"), line(node)),
                }
            }
            "explicit_constructor_invocation" | "assert_statement" | ";" => {
                Statement::Block(vec![])
            }
            _ => Statement::Other(block("body"), line(node)),
        }
    }

    fn part(&self, node: Node<'_>, name: &str, depth: usize) -> Expression {
        field(node, name).map_or(Expression::Other(line(node)), |it| self.expression(it, depth))
    }

    fn all(&self, node: Node<'_>, depth: usize) -> Vec<Expression> {
        children(node).into_iter().map(|child| self.expression(child, depth)).collect()
    }

    fn expression(&self, node: Node<'_>, depth: usize) -> Expression {
        let (text, line, depth) = (self.text(node), line(node), depth + 1);
        if depth > MAX_DEPTH {
            return Expression::Other(line);
        }
        let part = |name| self.part(node, name, depth);
        match node.kind() {
            "string_literal" | "character_literal" => {
                string(text).map_or(Expression::Other(line), Expression::Text)
            }
            "decimal_integer_literal" | "decimal_floating_point_literal" => {
                let digits = text.trim_end_matches(char::is_alphabetic).replace('_', "");
                digits.parse().map_or(Expression::Other(line), Expression::Number)
            }
            "true" | "false" => Expression::Flag(text == "true"),
            "null_literal" => Expression::Null,
            "this" => Expression::This,
            "identifier" => Expression::Name(text.into()),
            "type_identifier" | "scoped_type_identifier" | "generic_type" => {
                Expression::Name(simple_name(text))
            }
            "class_literal" => Expression::Type(simple_name(text.trim_end_matches(".class"))),
            "parenthesized_expression" => self.all(node, depth).pop().unwrap_or(Expression::Null),
            "cast_expression" => part("value"),
            "array_creation_expression" if field(node, "value").is_some() => part("value"),
            "array_creation_expression" => Expression::Array(Vec::new()),
            "array_initializer" | "element_value_array_initializer" => {
                Expression::Array(self.all(node, depth))
            }
            "method_invocation" | "field_access" => self.chain(node, depth),
            "object_creation_expression" => {
                let name = simple_name(self.text_of(node, "type"));
                let arguments = field(node, "arguments").map(|it| self.all(it, depth));
                let members = child_of_kind(node, "class_body").map(children);
                if members.iter().flatten().any(|it| it.kind() != "method_declaration") {
                    return Expression::Other(line);
                }
                let methods =
                    members.map(|all| all.iter().map(|it| self.method(*it, depth)).collect());
                Expression::New(Link { name, arguments, line }, methods)
            }
            "lambda_expression" => self.lambda(node, depth).unwrap_or(Expression::Other(line)),
            "method_reference" => {
                let owner = children(node).first().map(|owner| self.expression(*owner, depth));
                let name = text.rsplit([':', '>']).next().unwrap_or_default().trim();
                Expression::Reference(owner.unwrap_or(Expression::Null).into(), name.into(), line)
            }
            "binary_expression" => {
                let operator =
                    OPERATORS.into_iter().find(|it| *it == self.text_of(node, "operator"));
                Expression::Operation(
                    operator.unwrap_or("?"),
                    vec![part("left"), part("right")],
                    line,
                )
            }
            "unary_expression" => match self.text_of(node, "operator") {
                "!" => Expression::Operation("!", vec![part("operand")], line),
                "-" => {
                    Expression::Operation("-", vec![Expression::Number(0.0), part("operand")], line)
                }
                _ => Expression::Other(line),
            },
            "instanceof_expression" => {
                let tested = Expression::Operation("instanceof", vec![part("left")], line);
                let Some(name) = field(node, "name") else { return tested };
                let bound = [Expression::Name(self.text(name).into()), part("left")];
                Expression::Operation(
                    "instanceof",
                    vec![Expression::Assign(bound.into(), line)],
                    line,
                )
            }
            "ternary_expression" => Expression::Choice(
                ["condition", "consequence", "alternative"].map(part).into(),
                line,
            ),
            "assignment_expression" if self.text_of(node, "operator") == "=" => {
                Expression::Assign([part("left"), part("right")].into(), line)
            }
            _ => Expression::Other(line),
        }
    }

    fn chain(&self, mut node: Node<'_>, depth: usize) -> Expression {
        let mut links = Vec::new();
        let first = loop {
            let Some(name) = field(node, "field").or(field(node, "name")) else {
                break Expression::Other(line(node));
            };
            let arguments = field(node, "arguments").map(|it| self.all(it, depth));
            let link = Link { name: self.text(name).into(), arguments, line: line(name) };
            let Some(object) = field(node, "object") else { break Expression::Call(link) };
            links.push(link);
            if !matches!(object.kind(), "method_invocation" | "field_access") {
                break self.expression(object, depth);
            }
            node = object;
        };
        links.reverse();
        Expression::Chain(first.into(), links)
    }

    fn lambda(&self, node: Node<'_>, depth: usize) -> Option<Expression> {
        let (parameters, body) = (field(node, "parameters")?, field(node, "body")?);
        let name = |it| self.text(field(it, "name").unwrap_or(it)).to_owned();
        let names = match parameters.kind().ends_with("_parameters") {
            true => children(parameters).into_iter().map(name).collect(),
            false => vec![name(parameters)],
        };
        let body = match body.kind() {
            "block" => self.statements(body, depth),
            _ => vec![Statement::Return(Some(self.expression(body, depth)))],
        };
        Some(Expression::Lambda(names, body, line(node)))
    }
}

/// A literal's value. None if it has an escape that is not read here.
fn string(literal: &str) -> Option<String> {
    let inside = match literal.strip_prefix(r#"""""#).and_then(|it| it.strip_suffix(r#"""""#)) {
        Some(block) => without_indent(block),
        None => literal.get(1..literal.len() - 1)?.to_owned(),
    };
    let (mut units, mut chars) = (Vec::new(), inside.chars());
    while let Some(c) = chars.next() {
        let c = match (c, if c == '\\' { chars.next() } else { None }) {
            (_, Some('u')) => {
                units.push(
                    u16::from_str_radix(&String::from_iter(chars.by_ref().take(4)), 16).ok()?,
                );
                continue;
            }
            (_, Some('\n')) => continue,
            (_, Some('n')) => '\n',
            (_, Some('r')) => '\r',
            (_, Some('t')) => '\t',
            (_, Some('s')) => ' ',
            (_, Some(same @ ('"' | '\'' | '\\'))) | (same, None) => same,
            _ => return None,
        };
        units.extend_from_slice(c.encode_utf16(&mut [0; 2]));
    }
    let text = String::from_utf16(&units).ok()?;
    (!text.contains(crate::import::spring::variables::is_mark)).then_some(text)
}

/// A text block's lines lose the indent that they share with each other and the closing quotes.
fn without_indent(block: &str) -> String {
    let lines = Vec::from_iter(block.split('\n').skip(1).map(|line| line.trim_end_matches('\r')));
    let indent = |line: &&str| line.len() - line.trim_start_matches([' ', '\t']).len();
    let counted = lines.iter().filter(|line| !line.trim().is_empty()).chain(lines.last());
    let shared = counted.map(indent).min().unwrap_or(0);
    Vec::from_iter(lines.iter().map(|line| line.get(shared..).unwrap_or("").trim_end())).join("\n")
}
