# frozen_string_literal: true

require "valkyrie"
require_relative "storage/filestore"
